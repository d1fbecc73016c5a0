"""Illness must not be graded as a sensor fault, and faults that leave all pulses alike must still be found."""

import numpy as np
import pytest
import torch
from scipy.signal import lsim

import physiotorch as pt
from benchmarks.quality_accuracy import dice, good_by_rhythm
from physiotorch.records import corrupt

FS = 125  # the working rate, so that nothing is resampled
DURATION_S = 36  # six windows
TIME_S = np.arange(DURATION_S * FS) / FS
PRESSURE = pt.simulate(DURATION_S, fs=FS).record["ABP"].samples.double().numpy()


def assess(name, samples):
    return pt.assess(pt.Record.from_arrays({name: samples}, FS, units={name: "mmHg" if name == "ABP" else ""}))


def through_a_line(natural_hz, damping):
    """The pressure as seen through a catheter, modeled as a second-order system."""
    omega = 2 * np.pi * natural_hz
    return PRESSURE[0] + lsim(([omega**2], [1, 2 * damping * omega, omega**2]), PRESSURE - PRESSURE[0], TIME_S)[1]


def whipped():
    """The pressure with a decaying 11 Hz oscillation after each upstroke, as from an underdamped line."""
    since_s = (TIME_S[:, None] - pt.simulate(DURATION_S).beat_time_s.numpy() - 0.2).clip(0)
    return PRESSURE + (28 * np.exp(-since_s / 0.18) * np.sin(2 * np.pi * 11 * since_s)).sum(-1)


@pytest.mark.parametrize(
    ("name", "samples", "fault"),
    [
        ("PLETH", np.sin(2 * np.pi * 1.2 * TIME_S), "test_wave"),
        ("ABP", 90 + 20 * np.sin(2 * np.pi * 1.2 * TIME_S), "test_wave"),
        ("ABP", PRESSURE + 210, "impossible"),
        ("ABP", PRESSURE - 120, "impossible"),
        ("ABP", 90 + (PRESSURE - 90) / 10, "damped"),
        ("ABP", through_a_line(3, 4), "damped"),
        ("ABP", whipped(), "ringing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named_and_its_windows_are_bad(name, samples, fault):
    quality = assess(name, samples)
    assert set(quality.fault[0, 1:]) == {fault}
    assert (quality.p_good[0, 1:] < 0.5).all()


@pytest.mark.parametrize(
    "patient", [{"mean_pressure": 42}, {"heart_rate": 220}, {"irregular": True, "heart_rate": 130}], ids=str
)
def test_the_sick_and_the_small_are_good(patient):
    quality = pt.assess(pt.simulate(60, seed=1, **patient).record)
    assert set(quality.fault.flat) == {""}
    assert quality.good_share >= 0.9


def test_a_ppg_is_graded_alike_either_way_up():
    wave = corrupt(pt.simulate(60, fs=FS).record, "PLETH", "low_frequency", 24, 36)["PLETH"].samples
    torch.testing.assert_close(assess("PLETH", 900 - 50 * wave).p_good, assess("PLETH", wave).p_good, atol=0.02, rtol=0)


@pytest.mark.parametrize(("kind", "end_s", "late_s"), [("high_frequency", 34.5, 1), ("low_frequency", 45, 3)])
def test_an_artifact_has_its_own_start_and_end(kind, end_s, late_s):
    """After a tall artifact the detector of pulses takes up to 3 s to recover."""
    (found,) = pt.assess(corrupt(pt.simulate(90, seed=2).record, "PLETH", kind, 32.5, end_s)).artifacts.itertuples()
    assert (found.channel, found.start_s) == ("PLETH", pytest.approx(32.5, abs=1))
    assert end_s - 0.5 <= found.end_s <= end_s + late_s


def test_the_module_answers_as_the_function():
    record = corrupt(pt.simulate(40).record, "ABP", "clipping", 12, 24)
    found = pt.nn.Assessor()(pt.Signals.from_records(record))
    expected = pt.assess(record)
    assert found.mask.tolist() == [[False, True, True]]
    torch.testing.assert_close(found.p_good[0, 1:], expected.p_good, atol=0.02, rtol=0)
    assert found.artifact[0, 1, 14 * 4 : 22 * 4].all()
    with pytest.raises(TypeError, match="must be Signals"):
        pt.nn.Assessor()(record)


def test_real_arrhythmias_are_good(data):
    shares = good_by_rhythm(data / "ppg-rhythm")["good"]
    assert shares["SR"] >= 0.98  # shipped: 0.999; this allows twenty times as many false rejections
    # Shipped: 0.94 to 0.96. The limit is for a model that mistakes an irregular rhythm for artifact.
    assert shares[["AF", "PVC", "PAC"]].min() >= 0.75


def test_real_artifacts_are_outlined(data):
    # The shipped weights score 0.828, and marking everything as artifact scores 0.73. The limit is halfway between.
    assert dice(data / "troika") >= 0.78
