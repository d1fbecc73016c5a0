import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from tests.records.forms import FS, WAVES, assert_holds, csv, saved, simulated

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ["PLETH", "finger"])
@pytest.mark.parametrize("fast_fs", [135, 250, 1000])
def test_a_short_column_is_left_out_with_the_rate_that_it_may_have(tmp_path, name, fast_fs):
    path = saved(tmp_path, csv({"II": simulated(fast_fs).II, name: WAVES.PLETH}))
    with pytest.warns(UserWarning, match=f"{name} is left out.* 125 if it lasts as long as the others"):
        record = pt.read(path, fs=fast_fs)
    assert [channel.name for channel in record.channels] == ["II"]


def test_a_column_that_fills_every_second_row_shows_its_rate(tmp_path):
    columns = {"II": simulated(2 * FS).II, "PLETH": WAVES.PLETH[: 12 * FS].set_axis(range(0, 24 * FS, 2))}
    assert pt.read(saved(tmp_path, csv(columns)), fs=2 * FS)["PLETH"].fs == FS


@pytest.mark.parametrize(("fs", "channels"), [(500, {"PLETH": {"fs": FS}}), (FS, {"II": {"fs": 500}})])
def test_a_layout_states_the_rate_of_either_column(tmp_path, fs, channels):
    ecg = simulated(500).II
    path = saved(tmp_path, csv({"II": ecg, "PLETH": WAVES.PLETH}))
    record = pt.read(path, fs=fs, layout={"channels": channels})
    assert_holds(record.only("ecg"), "II", waves={"II": ecg}, fs=500)
    assert_holds(record.only("ppg"), "PLETH")


def test_a_short_list_of_beats_and_a_slightly_shorter_waveform_give_no_warning(tmp_path):
    columns = {"II": WAVES.II, "PLETH": WAVES.PLETH[:-FS], "RR": 0.8 + WAVES.II[:30]}
    record = pt.read(saved(tmp_path, csv(columns)), fs=FS)
    assert_holds(record, "II", "PLETH", waves=WAVES.assign(PLETH=columns["PLETH"]))


@pytest.mark.parametrize("step", [0, 1], ids=["marker", "counter"])
def test_a_column_that_is_no_waveform_may_run_on_unless_that_suggests_another_rate(tmp_path, step):
    def table(seconds):
        extra = pd.Series(step * np.arange(seconds * FS))
        return saved(tmp_path, csv({"II": WAVES.II, "ABP": WAVES.ABP, "extra": extra}))

    assert_holds(pt.read(table(26), fs=FS).crop(0, 24), "II", "ABP")
    with pytest.warns(UserWarning, match="is left out"):
        assert "II" not in pt.read(table(48), fs=2 * FS)
