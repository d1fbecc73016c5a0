from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import square

import physiotorch as pt
from physiotorch.quality import QualityNetwork, Rule
from physiotorch.quality.features import AGREEMENT, BETTER_WHEN_HIGH, FEATURES
from physiotorch.records import corrupt
from tests.helpers import run

FS = 125.0  # the working rate, so that nothing is resampled


def ppg(samples):
    return pt.Record.from_arrays({"PLETH": samples}, fs=FS)


def damaged(fs=250.0):
    record = pt.simulate(90, fs=fs, seed=3).record
    return corrupt(corrupt(record, "PLETH", "low_frequency", 30, 48), "ABP", "clipping", 60, 72)


def test_artifacts_are_found_in_their_own_channel():
    quality = pt.assess(damaged())
    assert quality.channels == ("ABP", "PLETH")
    bad = [quality.start_s[row < 0.5].tolist() for row in quality.p_good]
    assert {60, 66} <= set(bad[0]) <= {54, 60, 66, 72}
    assert {30, 36, 42} <= set(bad[1]) <= {24, 30, 36, 42, 48}


@pytest.mark.parametrize(
    "rhythm",
    [{"irregular": True}, {"bigeminy": True}, {"ectopic_share": 0.1}, {"heart_rate": 38}, {"heart_rate": 170}],
    ids=str,
)
def test_clean_pulses_are_good_in_any_rhythm(rhythm):
    assert pt.assess(pt.simulate(120, seed=2, **rhythm).record).good_share > 0.85


@pytest.mark.parametrize("model", [None, "rule"])
@pytest.mark.parametrize("kind", ["flat", "missing", "square", "noisy square", "clipped", "noise"])
def test_what_is_no_pulse_is_bad(kind, model):
    time_s = np.arange(60 * FS) / FS
    noise = np.random.default_rng(0).standard_normal(int(60 * FS))
    clean = pt.simulate(60, fs=FS).record["PLETH"].samples
    samples = {
        "flat": 0 * time_s + 3,
        "missing": time_s * np.nan,
        "square": square(2 * np.pi * 1.2 * time_s),
        "noisy square": square(2 * np.pi * 1.2 * time_s) + 0.01 * noise,
        "clipped": clean.clamp_max(clean.median()),
        "noise": noise,
    }[kind]
    quality = pt.assess(ppg(samples), model=model)
    assert quality.p_good.shape == (1, 10)
    assert ((quality.p_good >= 0) & (quality.p_good < 0.5)).all()
    assert quality.pulses.filter(like="sqi").notna().all(axis=None)


@pytest.mark.parametrize(("gain", "offset"), [(1e-4, 0), (2000, 30_000), (1, -50)])
def test_gain_and_offset_change_nothing(gain, offset):
    samples = damaged(FS)["PLETH"].samples
    plain, changed = pt.assess([ppg(samples), ppg(gain * samples + offset)])
    assert plain.pulses.grade.tolist() == changed.pulses.grade.tolist()
    torch.testing.assert_close(plain.p_good, changed.p_good, atol=0.02, rtol=0)


@pytest.mark.parametrize("fs", [62.4725, 100, 360, 999.99])
def test_the_sampling_rate_changes_no_grade(fs):
    usual, other = pt.assess([pt.simulate(60, fs=rate, seed=4).record for rate in (250, fs)])
    assert usual.pulses.grade.tolist() == other.pulses.grade.tolist()
    np.testing.assert_allclose(usual.pulses.onset_s, other.pulses.onset_s, atol=0.017)
    torch.testing.assert_close(usual.p_good, other.p_good, atol=0.1, rtol=0)


@pytest.mark.parametrize("model", [None, "rule"])
def test_a_long_record_has_each_pulse_and_window_once(model):
    record, beat_s, _ = pt.simulate(1000, fs=FS, heart_rate=(55, 110))
    quality = pt.assess(record.only("abp"), model=model)
    assert quality.start_s.tolist() == list(range(0, 996, 6))
    beat = np.searchsorted(beat_s.numpy(), quality.pulses.onset_s)
    assert (np.diff(beat) == 1).all()
    assert len(beat) >= len(beat_s) - 2


def test_a_batch_equals_its_items():
    records = [damaged(), pt.simulate(20, seed=1).record, damaged().only("ecg"), damaged().crop(3, 5)]
    for together, record in zip(pt.assess(records), records, strict=True):
        alone = pt.assess(record)
        torch.testing.assert_close(together.p_good, alone.p_good, atol=1e-4, rtol=0)
        pd.testing.assert_frame_equal(together.pulses, alone.pulses, atol=1e-4)
        assert len(alone.to_pandas()) == alone.p_good.numel()


@pytest.mark.parametrize(("unit", "per_mmhg"), [("mmHg", 1), ("kPa", 0.133322)])
def test_pressures_match_the_samples(unit, per_mmhg):
    abp = pt.simulate(30, fs=FS).record["ABP"].samples
    pulses = pt.assess(pt.Record.from_arrays({"ABP": abp * per_mmhg}, FS, units={"ABP": unit})).pulses
    assert pulses.valid.all()
    for pulse in pulses[1:].itertuples():
        first = round(pulse.onset_s * FS)
        last = round((pulse.onset_s + pulse.duration_s) * FS)
        expected = abp[first:last].max(), abp[first - 15 : first + 1].min(), abp[first:last].mean()
        assert (pulse.systolic, pulse.diastolic, pulse.mean) == pytest.approx(torch.stack(expected).tolist(), abs=0.6)


@pytest.mark.parametrize(("gain", "offset"), [(1, 200), (1, -65), (0.3, 60)], ids=["high", "low", "damped"])
def test_implausible_pressures_are_invalid(gain, offset):
    record = pt.simulate(30).record.only("abp")
    channel = replace(record.channels[0], samples=gain * record.channels[0].samples + offset)
    assert not pt.assess(replace(record, channels=(channel,))).pulses.valid.any()


def test_no_fault_raises_a_monotone_networks_answer():
    torch.manual_seed(0)
    network = QualityNetwork()
    inputs = torch.randn(50, len(FEATURES), requires_grad=True)
    inputs.data[:, FEATURES.index("asymmetry")] += 3  # so that both halves count
    inputs.data[:, [FEATURES.index(name) for name in AGREEMENT]] = torch.rand(50, 2)
    network.prepare(inputs.detach(), torch.ones(50))
    (gradient,) = torch.autograd.grad(network(inputs).sum(), inputs)
    better_when_high = torch.tensor([name in BETTER_WHEN_HIGH for name in FEATURES])
    assert (gradient[:, better_when_high] >= 0).all()
    assert (gradient[:, ~better_when_high] <= 0).all()
    assert gradient.ne(0).float().mean() > 0.8


def test_the_threshold_search_separates_the_classes():
    inputs = torch.zeros(4, len(FEATURES))
    inputs[:, FEATURES.index("qsqi")] = torch.tensor([0.1, 0.555, 0.565, 0.9])
    assert Rule.search(inputs, torch.tensor([0.0, 0, 1, 1])).threshold == 0.56


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    on_cpu, on_cuda = (pt.assess(damaged(), device=device).p_good for device in ("cpu", "cuda"))
    torch.testing.assert_close(on_cpu, on_cuda, atol=0.05, rtol=0)


# The shipped weights score 0.931 and 0.981, and NeuroKit2 0.913 and 0.980 (docs/quality.md). Ours must not trail it.
@pytest.mark.parametrize(("name", "least_auroc"), [("troika", 0.92), ("capnobase", 0.98)])
def test_the_shipped_model_on_real_recordings(data, capsys, name, least_auroc):
    assert run("evaluate", "quality", data / name) == 0
    header, row = (line.split() for line in capsys.readouterr().out.splitlines())
    assert float(row[1:][header.index("auroc")]) >= least_auroc
