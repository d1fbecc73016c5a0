import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.records import simulate_trend
from tests.helpers import run, save_record

STEADY = 80 + np.sin(np.arange(120.0))  # two hours of minute means that vary enough not to count as stuck


def trend(mmhg, name="ABPMean", unit=""):
    return pt.Record.from_arrays({name: np.asarray(mmhg, float)}, 1 / 60, units={name: unit})


def test_shock_with_a_narrow_pulse_is_forecast_as_from_its_means():
    wave = pt.simulate(6000, fs=62.5, mean_pressure=80).record["ABP"].samples
    wave[-14 * 3750 :] = 48 + 0.35 * (wave[-14 * 3750 :] - 80)
    record = pt.Record.from_arrays({"ABP": wave}, 62.5)
    assert not pt.assess(record.crop(5900, 6000)).pulses.valid.any()
    beats, means = pt.predict_pressure([record, trend(wave.view(-1, 3750).mean(-1))])
    assert beats.map_mmhg[0] == pytest.approx(means.map_mmhg[0], abs=2)
    assert beats.p_below_65[0] > 0.5
    assert beats.age_s < 10


@pytest.mark.parametrize(("name", "noise_mmhg"), [("P1", 0), ("ABP", 0.3)])
def test_a_named_mean_at_the_rate_of_a_waveform_is_forecast_as_a_trend(name, noise_mmhg):
    minutes = np.arange(120 * 1200) / 1200
    smooth = 80 + 5 * np.sin(minutes / 12) + 3 * np.sin(30 * minutes)
    noise = np.random.default_rng(0).normal(0, noise_mmhg, len(smooth))
    forecast = pt.predict_pressure(pt.Record.from_arrays({name: smooth + noise}, 20), channel=name)
    of_minutes = pt.predict_pressure(trend(smooth.reshape(120, -1).mean(-1)))
    np.testing.assert_allclose(forecast.map_mmhg, of_minutes.map_mmhg, atol=0.5)


def test_a_crash_below_the_valid_range_is_refused_with_the_last_values():
    with pytest.raises(pt.RecordError, match="last values are 25, 25, 25 mmHg"):
        pt.predict_pressure(trend([*STEADY, *[25] * 10]))


@pytest.mark.parametrize(
    ("mmhg", "warning", "has_figures"),
    [
        (STEADY, "^$", True),
        ([*STEADY, *[81] * 10], "^$", True),
        ([*STEADY, np.nan], "^$", True),
        ([*STEADY, *(STEADY[:8] - 40)], "^$", True),
        (STEADY - 38, "outside the adults", True),
        ([*STEADY, *[100] * 15], "stuck at 100 mmHg", False),
        ([*STEADY, *[280] * 6], "rejected: 280.*7 min old", False),
        ([*STEADY, 15], "rejected: 15 mmHg", False),
        ([*STEADY, 0], "rejected: 0 mmHg", False),
        ([*STEADY, 32], "fallen from 79 to 32", False),
        ([*STEADY, *[np.nan] * 2], "3 min old", False),
    ],
    ids=["steady", "calm", "late value", "shock", "low", "stuck", "rejected", "too low", "zero", "crash", "stale"],
)
def test_there_are_figures_only_if_the_present_pressure_is_known(mmhg, warning, has_figures):
    table = pt.predict_pressure(trend(mmhg), statistic="share_below").to_pandas()
    assert table.warning.str.contains(warning).all()
    assert (table.filter(regex="mmhg|below|share").notna() == has_figures).all(axis=None)


def test_a_stuck_line_is_no_history():
    with pytest.raises(pt.RecordError, match="stuck for 15 min"):
        pt.predict_pressure(trend([*STEADY, *[100] * 90]))
    freed = pt.predict_pressure(trend([*STEADY[:60], *[120] * 20, *STEADY[80:]]))
    assert freed.history_mmhg.isnan().tolist() == [False] * 3 + [True] + [False] * 2
    assert freed.map_mmhg[0] == pytest.approx(80, abs=2)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_an_arrest_in_numerics_leaves_the_commands_cells_empty(form, tmp_path):
    seconds = 90 + np.sin(np.arange(7200.0))
    for name, mmhg in {"arrest": np.r_[seconds[:-45], [15] * 45], "sound": seconds}.items():
        save_record(tmp_path / "ward", name, pt.Record.from_arrays({"ABPMean": mmhg}, 1, units={"ABPMean": "mmHg"}))
    assert run("forecast", tmp_path / "ward", "--out", tmp_path / "out", f"output.format={form}") == 0
    table = getattr(pd, f"read_{form}")(tmp_path / f"out/forecast.{form}").replace("", np.nan).set_index("record")
    figures = table.filter(regex="mmhg|^p_|bin")
    assert figures.loc["arrest"].isna().all(axis=None)
    assert figures.loc["sound"].notna().all(axis=None)
    assert table.warning["arrest"].str.contains("15 mmHg.*, so there is no forecast").all()


def test_an_empty_forecast_decides_nothing_and_can_be_shown():
    forecast = pt.predict_pressure(trend([*STEADY, 15]))
    with pytest.raises(ValueError, match="rejected"):
        forecast.decide()
    assert "nan" not in repr(forecast)
    assert "no forecast" in forecast.plot().axes[0].get_title()


@pytest.mark.parametrize(
    "name", ["Solar8000/ART_MBP", "systemicmean", "ABPm", "Arterial Blood Pressure mean", "ART Mean"]
)
def test_any_name_of_an_arterial_mean_works(name):
    assert pt.predict_pressure(trend(STEADY, name)).map_mmhg[0] == pytest.approx(80, abs=2)


def test_an_airway_pressure_is_refused_and_a_channel_can_be_named():
    with pytest.raises(pt.RecordError, match=r"MAP \(cmH2O\)"):
        pt.predict_pressure(trend(STEADY, "MAP", "cmH2O"))
    assert pt.predict_pressure(trend(STEADY, "P1"), channel="P1").map_mmhg[0] == pytest.approx(80, abs=2)


def test_the_mean_of_an_unnamed_channel_needs_a_unit_of_pressure():
    with pytest.raises(pt.RecordError, match="needs an arterial pressure"):
        pt.predict_pressure(trend(STEADY, "Channel 1 mean"))
    assert pt.predict_pressure(trend(STEADY, "Channel 1 mean", "mmHg")).map_mmhg[0] == pytest.approx(80, abs=2)


def test_offsets_of_the_eicu_database_are_minutes(tmp_path):
    table = {"patientunitstayid": 1, "observationoffset": np.arange(4, 120, 5), "systemicmean": STEADY[::5]}
    pd.DataFrame(table).to_csv(tmp_path / "stay.csv", index=False)
    assert pt.predict_pressure(pt.read(tmp_path / "stay.csv")).map_mmhg[0] == pytest.approx(80, abs=2)


def test_the_statistics_of_a_window_are_in_order():
    record = trend(STEADY - 12)
    asked = {"lead": [0, 15], "window": 15}
    mean, lowest = (pt.predict_pressure(record, statistic=name, **asked) for name in ("mean", "lowest"))
    assert (lowest.map_mmhg < mean.map_mmhg).all()
    shares = [
        pt.predict_pressure(record, statistic="share_below", threshold=mmhg, **asked).share_below
        for mmhg in (40, 65, 100)
    ]
    assert [share.mean().round(decimals=1) for share in shares[::2]] == [0, 1]
    assert ((shares[1] > 0) & (shares[1] < lowest.p_below_65)).all()


@pytest.mark.parametrize(
    ("record", "every", "lag"),
    [
        (simulate_trend(3 * 3600), 25, None),
        (pt.simulate(1500, fs=62.5, mean_pressure=(90, 60)).record.only("abp"), 3.7, 15),
    ],
    ids=["trend", "waveform"],
)
def test_a_rolling_forecast_equals_single_ones_that_cannot_see_ahead(record, every, lag):
    asked = {"lead": [5, 10], "window": 5, "lag": lag}
    table = pt.rolling_forecast(record, every, **asked)
    assert table.origin_s.unique() == pytest.approx(60 * every * np.arange(1, record.end_s // (60 * every) + 1))
    assert table.warning[0].startswith("no forecast: a forecast needs at least")
    assert table.map_mmhg.count() >= 6
    for origin_s, rows in table.dropna(subset="map_mmhg").groupby("origin_s"):
        single = pt.predict_pressure(record.crop(0, origin_s), **asked).to_pandas()
        pd.testing.assert_frame_equal(rows.reset_index(drop=True), single, atol=0.02)


def test_the_command_rolls(tmp_path):
    path = save_record(tmp_path, "bed", simulate_trend(7200))
    assert run("forecast", path, "--out", tmp_path / "out", "--every", 30, "--lead", 5, "--window", 5) == 0
    table = pd.read_csv(tmp_path / "out/forecast.csv")
    assert table.origin_s.tolist() == [1800, 3600, 5400, 7200]
    assert table.map_mmhg.isna().tolist() == table.warning.notna().tolist() == [True, False, False, False]
