"""The network's CPU kernels against torch's own layers, which run where a gradient may be wanted."""

import pytest
import torch

from physiotorch.beats import BeatNetwork, network_cpu
from physiotorch.beats.features import LEAD_FEATURES, PULSE_FEATURES, ChannelFeatures
from physiotorch.beats.rhythm_network import RhythmNetwork
from physiotorch.beats.sequence import LONG_ROW, Intervals, describe_intervals
from physiotorch.beats.too_fast import WINDOW, _period

ODD_WIDTHS = {"width": 13, "lead_width": 1, "pulse_width": 9, "context_width": 5}  # none is a whole GROUP


def rows(features, items, frames):
    shape = len(items), frames
    return ChannelFeatures(torch.randn(*shape, features), torch.rand(shape) > 0.1, torch.tensor(items), None, None)


@pytest.mark.parametrize("lanes", [8, 32])
@pytest.mark.parametrize(("widths", "frames"), [({}, 4), ({}, 700), (ODD_WIDTHS, 260)])
def test_the_kernels_equal_torch(monkeypatch, lanes, widths, frames):
    monkeypatch.setattr(network_cpu, "LANES", lanes)
    monkeypatch.setattr(network_cpu, "ZEROS", network_cpu.ZEROS[:1] * lanes)
    monkeypatch.setattr(network_cpu, "TILE", 128)
    monkeypatch.setattr(network_cpu, "THREAD_FRAMES", 1)
    torch.manual_seed(0)
    network = BeatNetwork(**widths)
    delay = torch.randint(-9, 30, (3, frames))
    leads = rows(LEAD_FEATURES, [0, 0, 2], frames)
    pulses = rows(PULSE_FEATURES, [0, 1, 1], frames)
    given = (leads, pulses, 3, lambda *_: (delay, 0.8))
    expected = network(*given)
    with torch.no_grad():
        torch.testing.assert_close(network(*given), expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("with_a_hole", [False, True])
def test_the_rhythm_networks_kernel_equals_torch(monkeypatch, with_a_hole):
    monkeypatch.setattr(network_cpu, "TILE", 128)
    torch.manual_seed(0)
    network = RhythmNetwork().eval()
    time_s = torch.rand(4, 3 * LONG_ROW).cumsum(-1)
    real = torch.arange(3 * LONG_ROW) < torch.tensor([[0], [1], [200], [3 * LONG_ROW]])
    real[2, 50] = not with_a_hole
    given = describe_intervals(Intervals.of(time_s, real)), real, torch.rand_like(time_s)
    expected = network.read_timing(*given)
    with torch.no_grad():
        torch.testing.assert_close(network.read_timing(*given), expected, atol=1e-5, rtol=1e-4)


def test_the_kernel_for_fast_rhythms_equals_torch():
    torch.manual_seed(0)
    period = torch.linspace(4, 60, 300)[:, None]
    waves = (2 * torch.pi * torch.arange(WINDOW) / period).sin().relu() + torch.rand(300, 1) * torch.rand(300, WINDOW)
    waves[0] = 0
    found = _period(waves)
    assert 50 < found.isfinite().sum() < 150
    assert torch.equal(found, _period(waves.double()))


def test_a_users_hook_and_layer_are_not_passed_over():
    network = BeatNetwork()
    x = torch.randn(1, 8, LEAD_FEATURES)
    with torch.no_grad():
        before = network.lead(x)[1]
        with network.lead.head.register_forward_hook(lambda _, __, output: output + 5):
            torch.testing.assert_close(network.lead(x)[1], before + 5)
        network.lead.head = torch.nn.Sequential(network.lead.head, torch.nn.Tanh())
        torch.testing.assert_close(network.lead(x)[1], before.tanh())
