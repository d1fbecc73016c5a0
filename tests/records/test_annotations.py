import numpy as np
import pytest
import torch
import wfdb

from physiotorch.records import RecordError, read_beat_times, write_beat_annotations


@pytest.mark.parametrize(("stated_fs", "fs"), [(None, 125), (500, 500)])
def test_only_beats_are_read_at_their_own_rate_from_one_origin(write, tmp_path, stated_fs, fs):
    path = write()
    samples = np.arange(1, 6) * fs
    wfdb.wrann("rec", "atr", samples, symbol=["N", "+", "V", "~", "/"], fs=stated_fs, write_dir=str(tmp_path))
    assert read_beat_times(path).tolist() == [1, 3, 5]
    assert read_beat_times(f"{path}.hea", start_s=3, end_s=5).tolist() == [3]


@pytest.mark.parametrize("time_s", [[], [0.0], [0.5, 1.25, 90000.0]])
@pytest.mark.parametrize("fs", [62.4725, 1000])
def test_written_beats_are_read_back(tmp_path, time_s, fs):
    write_beat_annotations(tmp_path / "bed #1, é.v2.wtw", torch.tensor(time_s), fs)
    assert wfdb.rdann(str(tmp_path / "bed #1, é.v2"), "wtw").sample.tolist() == [round(t * fs) for t in time_s]
    assert read_beat_times(tmp_path / "bed #1, é.v2", "wtw").tolist() == pytest.approx(time_s, abs=0.5 / fs)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_leading_note_is_skipped(tmp_path):
    notes = ["## made by a monitor", ""]
    wfdb.wrann("rec", "atr", np.array([0, 250]), symbol=['"', "N"], aux_note=notes, fs=250, write_dir=str(tmp_path))
    assert read_beat_times(tmp_path / "rec").tolist() == [1]


def test_bad_annotations(tmp_path):
    file = tmp_path / "rec.atr"
    with pytest.raises(ValueError, match="time_s must be finite"):
        write_beat_annotations(file, np.array([np.nan]), 250)
    with pytest.raises(RecordError, match="annotation file is missing"):
        read_beat_times(tmp_path / "rec")
    write_beat_annotations(file, np.arange(10.0), 250)
    file.write_bytes(file.read_bytes()[:-4])
    with pytest.raises(RecordError, match=r"rec\.atr: truncated"):
        read_beat_times(tmp_path / "rec")


@pytest.mark.parametrize("fs", [250.0, 62.4725])
def test_the_bytes_are_those_that_wfdb_writes(tmp_path, fs):
    samples = np.cumsum([0, 5, 1023, 1024, 300, 70_000, 1])
    wfdb.wrann("theirs", "wtw", samples, symbol=["N"] * len(samples), fs=fs, write_dir=str(tmp_path))
    write_beat_annotations(tmp_path / "ours.wtw", samples / fs, fs)
    assert (tmp_path / "ours.wtw").read_bytes() == (tmp_path / "theirs.wtw").read_bytes()


def test_beat_types_are_written_as_wfdbs_symbols(tmp_path):
    write_beat_annotations(tmp_path / "bed.wtw", np.array([9.0, 1.0, 2.0]), 250, ["paced", "normal", "ventricular"])
    assert wfdb.rdann(str(tmp_path / "bed"), "wtw").symbol == ["N", "V", "/"]
