import numpy as np
import pytest

from physiotorch.records import Kind, Record, read, simulate

NAMES = {
    Kind.ECG: ["II", "MLII", "ECG lead II", "aVF", "V", "V5", "MCL1", "ekg_2"],
    Kind.ABP: ["ABP", "ART", "Arterial pressure", "ART1"],
    Kind.PRESSURE: ["PAP", "CVP", "ICP", "Pulmonary arterial pressure"],
    Kind.PPG: ["Pleth", "PLETH", "ppg_green"],
    Kind.NUMERIC: ["ABPMean", "HR", "SpO2", "NBPSys", "ST II"],
    Kind.OTHER: ["Resp. Imp.", "EEG (C3-O1)", "CO2", "No signal", "Pressure 2", "Airway pressure"],
}


def kind_of(samples, name="ch1", unit="", fs=250):
    return Record.from_arrays({name: samples}, fs, units={name: unit})[name].kind


@pytest.mark.parametrize("kind", Kind)
def test_names_of_flat_channels(kind):
    assert {name: kind_of(np.zeros(500), name) for name in NAMES[kind]} == dict.fromkeys(NAMES[kind], kind)


def test_a_slow_channel_is_a_trend_whatever_its_name():
    assert kind_of(np.arange(100), "ABP", fs=1 / 60) is Kind.NUMERIC


@pytest.mark.parametrize("sign", [1, -1000])
@pytest.mark.parametrize(
    "options",
    [{"heart_rate": 45}, {"heart_rate": 150, "fs": 125}, {"irregular": True}, {"ectopic_share": 0.1, "fs": 1000}],
)
def test_shape_settles_an_unnamed_channel(options, sign):
    ecg, _, ppg = simulate(40, seed=1, **options).record.channels
    assert kind_of(sign * ecg.samples, "No signal", fs=ecg.fs) is Kind.ECG
    assert kind_of(sign * ppg.samples, fs=ppg.fs) is Kind.PPG


def test_level_tells_pressures_apart():
    pressure = simulate(30).record["ABP"].samples
    assert kind_of(pressure, "x", "mmHg") is kind_of(pressure / 7.5, "P", "kPa") is kind_of(pressure, "BP") is Kind.ABP
    assert kind_of(pressure) is Kind.PPG
    assert kind_of(pressure / 4, "BP", "mmHg") is Kind.PRESSURE


def test_noise_drift_hum_and_breathing_are_other():
    noise = np.random.default_rng(0).standard_normal(15000)
    time_s = np.arange(15000) / 250
    signals = [noise, noise.cumsum(), np.sin(2 * np.pi * 50 * time_s), np.sin(time_s * 1.5), noise * np.nan, noise[:3]]
    assert [kind_of(signal) for signal in signals] == [Kind.OTHER] * 6
    assert kind_of(180 + 0.3 * noise, "Pressure", "mmHg") is Kind.OTHER


def test_real_channels_with_vague_names(data):
    folder = data / "challenge2014"
    assert read(folder / "1284")["No signal"].kind is Kind.PPG
    assert {c.kind for c in read(folder / "42228").channels if c.name.startswith("No signal")} == {Kind.OTHER}
    assert [read(folder / "2664")[name].kind for name in ("BP", "BP_2")] == [Kind.ABP, Kind.PRESSURE]
