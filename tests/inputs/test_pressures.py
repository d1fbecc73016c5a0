"""A figure in mmHg needs a unit of pressure, or a pressure's name and a plausible level."""

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from tests.helpers import run
from tests.records.forms import FS, MEAN, MINUTES, SECONDS, WAVES, csv, saved, simulated

BEATS = len(pt.simulate(24).beat_time_s)
COUNTS = (2 * WAVES.ABP).round()


def pressures(record):
    return pt.assess(record).pulses["mean"].dropna()


def assert_gives_only_beats(record):
    assert pressures(record).empty
    assert len(pt.segment(record)) == pytest.approx(BEATS, abs=1)


@pytest.mark.parametrize("kinds", [None, {"ABP": "abp"}])
@pytest.mark.parametrize(("unit", "scale"), [("mV", 1), ("mV", 10), ("counts", 2), ("", 0.01), ("", 1 / 7.5), ("", 16)])
def test_a_pressure_in_another_unit_gives_beats_and_no_mmhg(tmp_path, unit, scale, kinds):
    path = saved(tmp_path, csv({f"ABP ({unit})" if unit else "ABP": scale * WAVES.ABP}))
    with pytest.warns(UserWarning, match="ABP: it gives no mmHg.*layout"):
        assert_gives_only_beats(pt.read(path, fs=FS, kinds=kinds))
    record = pt.Record.from_arrays({"ABP": scale * WAVES.ABP}, FS, units={"ABP": unit}, kinds=kinds)
    assert pressures(record).empty
    assert "no mmHg" in record["ABP"].guess.reason


@pytest.mark.parametrize(
    ("name", "unit", "scale"),
    [("ABP", "", 1), ("BloodPressure", "", 1), ("x", "mm[Hg]", 1), ("x", "kPa", 1 / 7.50062), ("ART", "mbar", 1.333)],
)
def test_a_unit_or_a_name_and_a_level_give_mmhg(name, unit, scale):
    record = pt.Record.from_arrays({name: scale * WAVES.ABP}, FS, units={name: unit})
    assert pressures(record).median() == pytest.approx(WAVES.ABP.mean(), abs=1)


def test_a_dash_in_the_row_of_units_is_no_unit(tmp_path):
    path = saved(tmp_path, "time,ABP\ns,-\n" + csv({0: SECONDS, 1: WAVES.ABP}, header=False))
    assert pt.read(path)["ABP"].kind == "abp"


def test_shock_keeps_its_figures_and_so_does_a_line_that_is_mostly_open_to_the_air():
    shock = pt.Record.from_arrays({"ABP": WAVES.ABP / 5}, FS, units={"ABP": "mmHg"})
    assert pressures(shock).median() == pytest.approx(WAVES.ABP.mean() / 5, abs=1)
    air = np.random.default_rng(0).normal(1, 0.2, 5 * len(WAVES))
    assert pt.Record.from_arrays({"ABP": np.r_[air, WAVES.ABP]}, FS)["ABP"].kind == "abp"


def test_an_unnamed_pleth_in_eight_bits_is_no_pressure(tmp_path):
    np.save(path := tmp_path / "bed.npy", np.interp(WAVES.PLETH, WAVES.PLETH.quantile([0, 1]), [0, 255]).astype("u1"))
    assert_gives_only_beats(pt.read(path, fs=FS))
    assert not pressures(pt.read(path, fs=FS, kinds={"signal 0": "abp"})).empty


@pytest.mark.parametrize("name", ["bed.npz", "bed.csv"])
def test_whole_numbers_beside_a_gain_are_counts_until_a_layout_scales_them(tmp_path, name):
    def write(values, gain):
        np.savez(tmp_path / "bed.npz", ABP=values, gain=gain, unit="mmHg")
        saved(tmp_path, f"Gain: {gain}\n" + csv({"ABP (mmHg)": values}))
        return tmp_path / name

    assert not pressures(pt.read(write(WAVES.ABP, 2), fs=FS)).empty
    assert not pressures(pt.read(write(WAVES.ABP.round(), 1), fs=FS)).empty
    with pytest.warns(UserWarning, match="its unit, adu, is no unit of pressure"):
        assert_gives_only_beats(pt.read(path := write(COUNTS, 2), fs=FS))
    scaled = pt.read(path, fs=FS, layout={"channels": {"ABP": {"scale": 0.5}}})
    assert pressures(scaled).median() == pytest.approx(WAVES.ABP.mean(), abs=1)


def test_a_started_layout_needs_only_the_scale(tmp_path):
    path = saved(tmp_path, csv({"ABP (mV)": 10 * WAVES.ABP}))
    layout = tmp_path / "layout.yaml"
    assert run("info", path, "--fs", FS, "--write-layout", layout) == 0
    layout.write_text(layout.read_text().replace("unit: mV", "unit: mV, scale: 0.1"))
    assert pressures(pt.read(path, fs=FS, layout=layout)).median() == pytest.approx(WAVES.ABP.mean(), abs=1)


@pytest.mark.parametrize(("calibration", "kind"), [("2", "abp"), ("2/mmHg", "abp"), ("0/mmHg", "pressure")])
def test_wfdbs_defaults_say_nothing_of_a_pressure(tmp_path, calibration, kind, recwarn):
    COUNTS.to_numpy("<i2").tofile(tmp_path / "bed.dat")
    path = saved(tmp_path, f"bed 1 {FS}\nbed.dat 16 {calibration} 16 0 0 0 0 ABP\n", "bed.hea")
    assert pt.read(path)["ABP"].kind == kind


@pytest.mark.parametrize(("heading", "scale"), [("{} (mV)", 1), ("{}", 1 / 7.5), ("{}", 10)])
def test_numerics_in_another_unit_reach_neither_the_trends_nor_a_forecast(tmp_path, heading, scale):
    numerics = {heading.format("ABPMean"): scale * MEAN, heading.format("ART_SBP"): scale * (MEAN + 40), "HR": 70}
    path = saved(tmp_path, csv({"time": MINUTES} | numerics))
    assert run("score", path, "--out", tmp_path / "out") == 0
    assert list(pt.read_results(tmp_path / "out").trends().filter(like="monitor").dropna(axis=1)) == [
        "monitor_heart_rate"
    ]
    for options in ([], ["--channel", "ABPMean"]):
        assert run("forecast", path, "--out", tmp_path / f"forecast{len(options)}", *options) == 1
        assert pd.read_csv(tmp_path / f"forecast{len(options)}/summary.csv").status.item() != "ok"


def test_a_channel_that_is_named_to_the_forecast_needs_a_unit_of_pressure_too():
    record = pt.Record.from_arrays({"x": simulated(50, 330).ABP}, 50, units={"x": "mV"})
    with pytest.raises(pt.RecordError, match="no unit of pressure"):
        pt.predict_pressure(record, lag=5, lead=0, window=5, channel="x")


@pytest.mark.parametrize(
    ("title", "columns", "kind"),
    [
        ("Gain: 10 mm/mV", {}, "abp"),
        ("Scale: 25 mm/s, gain 12.5mm/mV", {}, "abp"),
        ("ECG gain: 200", {}, "abp"),
        ("Pain scale: 3, UTC offset: 2", {}, "abp"),
        ("", {"gain": 1, "ecg_gain": 200}, "abp"),
        ("ABP gain: 2", {}, "pressure"),
        ("# fs=125, gain=2", {}, "pressure"),
        ("Resolution: 0.5", {}, "pressure"),
        ("Baseline: -100", {}, "pressure"),
        ("", {"gain": 2}, "pressure"),
    ],
)
def test_only_its_own_gain_or_baseline_makes_a_column_counts(tmp_path, title, columns, kind, recwarn):
    path = saved(tmp_path, f"{title}\n" + csv({"time_s": SECONDS, "ABP (mmHg)": WAVES.ABP.round()} | columns))
    assert pt.read(path)["ABP"].kind == kind


@pytest.mark.parametrize(
    ("heading", "values"), [("ABP (raw)", COUNTS), ("ABP_adc", COUNTS), ("ABP (V)", WAVES.ABP), ("ABP (cV)", WAVES.ABP)]
)
def test_a_heading_may_say_that_a_pressure_is_not_calibrated(tmp_path, heading, values):
    path = saved(tmp_path, csv({heading: values, "ART_raw": WAVES.ABP}))
    with pytest.warns(UserWarning, match="is no unit of pressure"):
        assert [channel.kind for channel in pt.read(path, fs=FS).channels] == ["pressure", "abp"]
    assert pt.read(path, fs=FS, layout={"channels": {heading: {"scale": 0.5}}})[heading].kind == "abp"


@pytest.mark.parametrize(
    ("entries", "kind"),
    [({"unit": unit}, "abp") for unit in ("-", "N/A", "mm-Hg")]
    + [({"gain": 1, "baseline": 0}, "abp"), ({"gain": 1, "baseline": 100}, "pressure")],
)
def test_what_a_file_of_arrays_states_of_a_pressure(tmp_path, entries, kind, recwarn):
    np.savez(path := tmp_path / "bed.npz", ABP=WAVES.ABP.round(), fs=FS, **entries)
    assert pt.read(path)["ABP"].kind == kind
