"""What each job asks of a device does not grow with the number of records."""

import pandas as pd
import pytest
import torch

import physiotorch as pt
from benchmarks.launches import Launches
from physiotorch.forecast.forecaster import Forecaster
from physiotorch.records import corrupt
from physiotorch.windows import WindowNetwork
from tests.helpers import run, save_record
from tests.second_device import DEVICE, SecondDevice, as_the_default

SHORT_HISTORY = ["--lag", "5", "--lead", "0", "--window", "5"]
# The words of a call, the table and the column to compare, and the most waits of its one batch.
CALLS = {
    "forecast": (["forecast", *SHORT_HISTORY], "forecast.csv", "map_mmhg", 14),
    "rolling": (["forecast", *SHORT_HISTORY, "--every", "2.6"], "forecast.csv", "map_mmhg", 14),
    "score": (["score"], "bed1.trends.csv", "usable_ABP", 19),
    "predict": (["predict", "--model", "model.pt", "--stride", "7"], "bed1.predictions.csv", "p_AF", 1),
    "alarms": (["alarms", "--type", "vt", "--type", "asystole"], "alarms.csv", "p_true", 11),
}


@pytest.fixture(scope="module")
def patients():
    records = [pt.simulate(320, fs=125, seed=seed, mean_pressure=70 + 9 * seed).record for seed in range(3)]
    records[1] = corrupt(corrupt(records[1], "ABP", "interruption", 100, 130), "II", "interruption", 40, 50)
    return [record.only("ecg", "abp").crop(0, 320 - 3 * i) for i, record in enumerate(records)]


@pytest.mark.parametrize("name", CALLS)
def test_more_records_take_no_more_launches_or_waits(name, patients, tmp_path, monkeypatch):
    """A worker process reads and writes, and the pretend device fails if that process uses it."""
    (command, *options), table, column, most_waits = CALLS[name]
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    WindowNetwork(["ecg"], classes=["AF", "sinus"]).save("model.pt")

    def counted(count, out):
        for i in range(count):
            save_record(tmp_path / f"ward{count}", f"bed{i}", patients[i % 3])
        with as_the_default() as device, Launches(lambda _: device.is_at_work) as launches:
            assert run(command, f"ward{count}", *options, "--out", out, "run.processes=1") == 0
        return launches.by_operation.total(), device.waits, len(device.uploaded)

    counted(3, "constants")
    few, many = counted(3, "few"), counted(9, "many")
    assert many == few
    assert len(many[1]) <= most_waits

    assert run(command, "ward9", *options, "--out", "cpu", "--device", "cpu") == 0
    ours, theirs = (pd.read_csv(f"{out}/{table}")[column] for out in ("many", "cpu"))
    assert theirs.notna().any()
    tolerances = {"forecast": 0.2, "score": 1e-3, "predict": 1e-3, "alarms": 0.02}
    pd.testing.assert_series_equal(ours, theirs, atol=tolerances[command])


def test_refused_forecasts_do_not_split_a_part_of_a_dataset(patients, tmp_path, monkeypatch):
    for i in range(6):
        save_record(tmp_path / "ward", f"bed{i}", patients[0].crop(0, 30 if i % 2 else 320))
    batches, draw = [], Forecaster.draw_futures
    monkeypatch.setattr(Forecaster, "draw_futures", lambda job, units: batches.append(len(units)) or draw(job, units))
    call = "forecast", tmp_path / "ward", *SHORT_HISTORY, "--out"
    for _ in range(2):  # the second call has only the refused records to do
        assert run(*call, tmp_path / "dataset", "output.format=dataset") == 1
        assert batches == [3]

    assert run(*call, tmp_path / "files", "output.format=parquet") == 1
    for read, file in ((pd.read_csv, "summary.csv"), (pd.read_parquet, "forecast.parquet")):
        pd.testing.assert_frame_equal(read(tmp_path / "dataset" / file), read(tmp_path / "files" / file))


def test_both_forms_of_output_hold_the_same_predictions(patients, tmp_path):
    for i, record in enumerate(patients):
        save_record(tmp_path / "ward", f"bed{i}", record)
    WindowNetwork(["ecg"], classes=["AF", "sinus"]).save(tmp_path / "model.pt")
    for form in ("parquet", "dataset"):
        options = "--model", tmp_path / "model.pt", "--out", tmp_path / form, f"output.format={form}"
        assert run("predict", tmp_path / "ward", *options) == 0
    by_record = dict(list(pd.read_parquet(tmp_path / "dataset/predictions").groupby("record", observed=True)))
    for i in range(len(patients)):
        own = pd.read_parquet(tmp_path / f"parquet/bed{i}.predictions.parquet")
        assert by_record[f"bed{i}"].start_s.tolist() == own.start_s.tolist()
        assert by_record[f"bed{i}"].p_AF.tolist() == pytest.approx(own.p_AF.tolist(), abs=1e-5, nan_ok=True)


def test_a_list_of_records_is_forecast_as_one_batch(patients):
    def counted(records):
        with SecondDevice() as device:
            forecasts = pt.predict_pressure(records, lag=5, lead=0, window=5, device=DEVICE)
        return device.waits, forecasts

    (few, _), (many, forecasts) = counted(patients), counted(2 * patients)
    assert many == few
    alone = [pt.predict_pressure(record, lag=5, lead=0, window=5, device="cpu").map_mmhg for record in 2 * patients]
    torch.testing.assert_close([forecast.map_mmhg for forecast in forecasts], alone, atol=0.2, rtol=0)


def test_a_long_history_is_read_in_parts_that_change_nothing(patients, monkeypatch):
    class Watched:
        def __init__(self, record):
            self.name, self.comments, self.start_s, self.end_s = record.name, (), 0.0, record.end_s
            self.duration_s, self.record, self.longest_s = record.duration_s, record, 0

        def crop(self, start_s, end_s):
            self.longest_s = max(self.longest_s, end_s - start_s)
            return self.record.crop(start_s, end_s)

    whole = pt.predict_pressure(patients[1], lag=5, window=5)
    monkeypatch.setattr("physiotorch.forecast.series.BLOCKS_AT_ONCE", 2)
    source = Watched(patients[1])
    torch.testing.assert_close(pt.predict_pressure(source, lag=5, window=5).map_mmhg, whole.map_mmhg)
    assert source.longest_s == 2 * 60 + 24
