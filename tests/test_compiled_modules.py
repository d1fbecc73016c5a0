"""`torch.compile` and `torch.export`. Tracing the whole analysis takes a while, so each module is traced once."""

import pytest
import torch

import physiotorch as pt
from physiotorch.alarms import AlarmNetwork
from physiotorch.alarms.evidence import COLUMNS
from physiotorch.alarms.strip import MOMENTS
from physiotorch.beats.detector import BeatDetector
from physiotorch.models import load_model
from physiotorch.quality import QualityNetwork
from physiotorch.quality.features import FEATURES

ROUNDING = {"atol": 1e-3, "rtol": 0}


def batch(heart_rate):
    first, second = (pt.simulate(12, seed=seed, heart_rate=heart_rate).record for seed in (1, 2))
    return pt.Signals.from_records([first.only("ecg", "ppg"), second.only("ecg").crop(0, 9)], "cpu")


@pytest.fixture
def graphs():
    torch.compiler.reset()
    yield []
    torch.compiler.reset()


def compiled(module, graphs):
    return torch.compile(module, backend=lambda graph, _: graphs.append(graph) or graph.forward)


def test_the_segmenter_is_one_graph_for_any_number_of_beats(graphs):
    module = pt.nn.Segmenter()
    traced = compiled(module, graphs)
    for signals in (batch(60), batch(110)):
        torch.testing.assert_close(traced(signals), module(signals), **ROUNDING)
    assert len(graphs) == 1


def test_the_assessor_is_one_graph_once_the_pulses_are_found(graphs):
    module, signals = pt.nn.Assessor(), batch(60)
    torch.testing.assert_close(compiled(module, graphs)(signals), module(signals), **ROUNDING)
    assert len(graphs) == 1


def test_the_exported_segmenter_finds_the_beats_of_another_patient():
    module = pt.nn.Segmenter()
    program = torch.export.export(module, (batch(60),)).module()
    torch.testing.assert_close(program(batch(110)), module(batch(110)), **ROUNDING)


def test_the_smaller_networks_export():
    detector, signals = BeatDetector.choose(None), batch(60)
    with torch.no_grad():
        sequence = detector.detect(signals).sequence
    generator = torch.Generator().manual_seed(0)
    for network, inputs in [
        (detector.rhythm_network, sequence),
        (load_model(QualityNetwork, None), torch.rand(5, len(FEATURES), generator=generator)),
        (load_model(AlarmNetwork, None), torch.rand(5, MOMENTS, len(COLUMNS), generator=generator)),
    ]:
        program = torch.export.export(network, (inputs,)).module()
        torch.testing.assert_close(program(inputs), network(inputs), **ROUNDING)


def test_moving_a_module_moves_all_its_networks_and_none_that_are_shared():
    module = pt.nn.Assessor().to("meta")
    detector = module._analyzer.detector
    for network in (module.grader, detector.network, detector.rhythm_network):
        assert next(network.parameters()).is_meta
    assert next(BeatDetector.choose(None).rhythm_network.parameters()).is_cpu
    assert {name.partition(".")[0] for name in module.state_dict()} == {"grader"}
