import pickle

import numpy as np
import pytest
import torch
import wfdb

import physiotorch as pt
from physiotorch.records import Kind, RecordError, Source, find_records, open_record, read
from physiotorch.records.stored import stored_view

SPANS = [(-1, 0.5), (0.0041, 1.337), (3.003, 7.9), (7.5, 1e9), (2, 2), (200, 300), (1e9, 2e9)]


def assert_matches_wfdb(path):
    expected, record, source = wfdb.rdrecord(str(path), smooth_frames=False), read(path), open_record(path)
    assert [channel.fs for channel in record.channels] == [expected.fs * n for n in expected.samps_per_frame]
    for channel, samples in zip(record.channels, expected.e_p_signal, strict=True):
        np.testing.assert_array_equal(channel.samples.numpy(), samples.astype(np.float32))
    assert all(source.crop(*span) == record.crop(*span) for span in SPANS)


@pytest.mark.parametrize("fmt", [8, 16, 24, 32, 61, 80, 160, 212, 310, 311])
def test_packed_formats_match_wfdb(tmp_path, fmt):
    content = np.random.default_rng(fmt).integers(0, 256, 20000, dtype=np.uint8)
    content[3::4] &= 0x3F if fmt == 311 else 0xFF  # its two unused bits
    (tmp_path / "r.dat").write_bytes(content.tobytes())
    lines = [
        f"r.dat {fmt}{frame}+4 20(-7)/mV 12 0 5 0 0 {name}" for frame, name in [("x3", "II"), ("", "V"), ("", "I")]
    ]
    (tmp_path / "r.hea").write_text("\n".join(["r 3 62.4725 601", *lines]))
    assert_matches_wfdb(tmp_path / "r")


@pytest.mark.parametrize("fmt", ["508", "516", "524"])
def test_flac_formats_match_wfdb(write, fmt):
    assert_matches_wfdb(write(fmt=fmt))


@pytest.mark.parametrize(
    "name",
    ["03700181", "3000003_0003", "a103l", "a103l-no-len", "mixedsignals", "test01_00s_skew", "multi-segment/041s/041s"]
    + ["multi-segment/s25047/s25047-2704-05-04-10-44" + suffix for suffix in ("", "n")],
)
def test_real_formats_match_wfdb(data, name):
    assert_matches_wfdb(data / "formats" / name)


@pytest.mark.parametrize(("fmt", "invalid"), [("16", -32768), ("516", -32768), ("212", -2048), ("80", -128)])
def test_invalid_samples_are_missing(write, fmt, invalid):
    record = read(write(integers=[[103], [invalid], [-97]], names=["II"], fmt=fmt))
    np.testing.assert_array_equal(record["II"].samples.numpy(), [1, np.nan, -1])
    assert (record.name, record.comments, record["II"].unit) == ("rec", ("a note",), "mV")


def test_segments_are_aligned_by_name(write, tmp_path):
    write("a", [[103, 203]] * 2, ["II", "III"])
    write("b", [[303, 403]] * 3, ["III", "V"], fmt="516")
    (tmp_path / "layout.hea").write_text("layout 2 125 0\n~ 0 1/mV 8 0 0 0 0 V\n~ 0 1/NU 8 0 0 0 0 PLETH\n")
    (tmp_path / "all.hea").write_text("all/4 4 125 6\nlayout 0\na 2\n~ 1\nb 3\n")
    record, source = read(tmp_path / "all"), open_record(tmp_path / "all")
    assert {channel.name: channel.samples.nan_to_num(-1).tolist() for channel in record.channels} == {
        "V": [-1, -1, -1, 4, 4, 4],
        "PLETH": [-1] * 6,
        "II": [1, 1, -1, -1, -1, -1],
        "III": [2, 2, -1, 3, 3, 3],
    }
    spans = [(start / 125, stop / 125) for stop in range(7) for start in range(stop + 1)]
    assert all(source.crop(*span) == record.crop(*span) for span in spans)
    (tmp_path / "b.hea").unlink()
    with pytest.raises(RecordError, match=r"all\.hea: 1 of its 3 segments are missing, the first being b\.hea"):
        open_record(tmp_path / "all")


def test_skew_counts_samples_and_not_frames(tmp_path):
    (tmp_path / "r.dat").write_bytes(np.arange(30, dtype="<i2").tobytes())
    (tmp_path / "r.hea").write_text("r 2 10 10\nr.dat 16x2:3 1/mV 16 0 0 0 0 II\nr.dat 16 1/mV 16 0 0 0 0 V\n")
    stored = [value for value in range(30) if value % 3 < 2]
    np.testing.assert_array_equal(read(tmp_path / "r")["II"].samples, [*stored[3:], *[np.nan] * 3])
    assert open_record(tmp_path / "r").crop(0.2, 0.4)["II"].samples.tolist() == stored[7:11]


def test_segments_in_other_units_are_converted_or_refused(write, tmp_path):
    write("a", [[103]] * 2, ["II"])
    header = write("b", [[103]] * 2, ["II"]).with_suffix(".hea")
    (tmp_path / "all.hea").write_text("all/2 1 125 4\na 2\nb 2\n")
    header.write_text(header.read_text().replace("/mV", "/uV"))
    assert read(tmp_path / "all")["II"].samples.tolist() == pytest.approx([1, 1, 0.001, 0.001])
    header.write_text(header.read_text().replace("/uV", "/mmHg"))
    with pytest.raises(RecordError, match=r"b\.hea: II was in mV before, and is in mmHg here"):
        read(tmp_path / "all")


@pytest.mark.parametrize("null", ["b 0 125 3\n", "b 0\n", "b 1 125 3\n~ 0\n", "b 1 125 3\nb.dat 0 1/NU 0 0 0 0 0 II\n"])
def test_a_null_segment_is_a_gap(write, tmp_path, null):
    write("a", [[103]] * 2, ["II"])
    (tmp_path / "b.hea").write_text(null)
    (tmp_path / "all.hea").write_text("all/3 1 125 7\na 2\nb 3\na 2\n")
    assert read(tmp_path / "all")["II"].samples.nan_to_num(-1).tolist() == [1, 1, -1, -1, -1, 1, 1]


def test_repeated_names_are_told_apart_and_kinds_can_be_chosen(write):
    header = write(names=["II", "V", "II_2"]).with_suffix(".hea")
    header.write_text(header.read_text().replace(" V\n", " II\n"))
    record = read(header, kinds={"II_3": "ppg"})
    assert [(c.name, c.kind) for c in record.channels] == [("II", Kind.ECG), ("II_3", Kind.PPG), ("II_2", Kind.ECG)]


@pytest.mark.parametrize("name", ["bed 3", "a=b,c#1", "café.v1.2", "[1]*", "x::y"])
@pytest.mark.parametrize("fmt", ["16", "516"])
def test_awkward_paths(write, tmp_path, name, fmt):
    plain, folder = write(fmt=fmt), tmp_path / name
    folder.mkdir()
    (folder / f"{name}.dat").write_bytes(plain.with_suffix(".dat").read_bytes())
    (folder / f"{name}.hea").write_text(plain.with_suffix(".hea").read_text().replace("rec", name), encoding="utf-8")
    for path in (folder / name, f"{folder / name}.hea"):
        assert (read(path).name, read(path).channels) == (name, read(plain).channels)


def test_a_source_survives_pickling_and_a_change_of_directory(write, tmp_path, monkeypatch):
    path = write(fmt="516")
    monkeypatch.chdir(tmp_path)
    source = pickle.loads(pickle.dumps(open_record("rec")))
    monkeypatch.chdir(tmp_path.parent)
    assert isinstance(source, Source)
    assert source.crop(1, 2) == read(path).crop(1, 2)


@pytest.mark.parametrize("fmt", ["16", "212", "516"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.999])
def test_truncated_signal_files(write, fmt, kept):
    path = write(fmt=fmt)
    source, file = open_record(path), path.with_suffix(".dat")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    with pytest.raises(RecordError, match=r"rec\.dat: truncated"):
        open_record(path)
    with pytest.raises(RecordError, match=r"rec\.dat: truncated"):
        source.crop(0, 100)


@pytest.mark.parametrize("fmt", ["16", "516"])
def test_an_absurd_length_is_refused_before_anything_is_allocated(write, fmt):
    header = write(fmt=fmt).with_suffix(".hea")
    header.write_text(header.read_text().replace("9001", str(10**15)))
    with pytest.raises(RecordError, match="announces 1000000000000000 frames, the file holds 9001"):
        read(header)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "malformed header: it has no record line"),
        ("<html>Not found</html>", "malformed header: expected name"),
        ("rec 1 0 10\nrec.dat 16", "rate must be positive"),
        ("rec 1 125 -10\nrec.dat 16", "malformed header"),
        ("rec 2 125 10\nrec.dat 16", "announces 2 signals and lists 1"),
        ("rec 0 125 10", "lists no signals"),
        ("rec 1 125 10\nrec.dat 17", r"one format of .*got \[17\]"),
        ("rec 1 125 10\nrec.dat 16x0", "at least one sample a frame"),
        ("rec 1 125 10\nrec.dat 16 abc/mV", "expected gain"),
        ("rec 1 125 10\nrec.dat 516", "damaged FLAC"),
        ("rec 1 125 10\ngone.dat 16", r"gone\.dat: the signal file is missing"),
        ("rec 1 125 10\n../rec.dat 16", "own folder"),
        ("rec/1 1 125 10\nrec 10", "segments of its own"),
    ],
)
def test_bad_headers(write, text, message):
    header = write().with_suffix(".hea")
    header.write_text(text)
    with pytest.raises(RecordError, match=message):
        read(header)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_headers_saved_on_windows(write, encoding):
    header = write().with_suffix(".hea")
    expected = read(header)
    header.write_text(header.read_text(), encoding=encoding, newline="\r\n")
    assert read(header) == expected


@pytest.mark.parametrize("surplus", ["rec.dat 16 100/mV 16 0 0 0 0 III", "recorded on the ward"])
def test_lines_beyond_the_announced_signals_are_ignored(write, surplus):
    header = write().with_suffix(".hea")
    expected = read(header)
    header.write_text(f"{header.read_text()}{surplus}\n")
    assert read(header) == expected


def test_a_unit_and_a_gain_that_wfdb_misreads(write):
    header = write(integers=[[3003]], names=["II"]).with_suffix(".hea")
    header.write_text("rec 1 125 1\nrec.dat 16 1.5E3(3)/\u00b5V 16 0 0 0 0 II\n", encoding="utf-8")
    assert (read(header)["II"].samples.item(), read(header)["II"].unit) == (2, "\u00b5V")


@pytest.mark.parametrize("name", ["rec.dat", "rec_ecg.dat"])
def test_a_record_is_named_by_its_signal_file(write, name):
    header = write().with_suffix(".hea")
    file = header.with_suffix(".dat").rename(header.with_name(name))
    header.write_text(header.read_text().replace("rec.dat", name))
    assert read(file) == read(header)
    assert find_records([file, header]) == [(header, "rec")]


def test_paths_that_are_no_record(write, tmp_path):
    for path, message in [
        (tmp_path / "gone", r"gone\.hea: the header file is missing"),
        (tmp_path, "got a folder"),
        (write().with_suffix(".dat").rename(tmp_path / "rec.bin"), "expected a WFDB record"),
        (write().with_suffix(".dat").rename(tmp_path / "rec2.dat"), r"rec2\.dat: .* needs its header"),
    ]:
        with pytest.raises(RecordError, match=message):
            read(path)


@pytest.mark.parametrize("fmt", ["16", "212", "80", "24", "516"])
def test_stored_integers_give_the_signals_that_wfdb_reads(fmt, tmp_path):
    record = pt.simulate(40, seed=1).record
    signals = np.stack([channel.samples.double() for channel in record.channels], 1)
    signals[3000:3400, 1] = np.nan
    names = [channel.name for channel in record.channels]
    wfdb.wrsamp("bed", 250, ["mV", "mmHg", "NU"], names, signals, fmt=[fmt] * 3, write_dir=str(tmp_path))
    physical = wfdb.rdrecord(str(tmp_path / "bed")).p_signal
    expected = pt.Record.from_arrays(dict(zip(names, physical.T, strict=True)), 250).crop(3, 31)

    stored = stored_view(open_record(tmp_path / "bed"), 3, 31)
    assert {channel.samples.dtype for channel in stored.channels} == {torch.float32 if fmt == "24" else torch.int16}
    ours, theirs = (pt.Signals.from_records(each, "cpu") for each in (stored, expected))
    assert ours.samples.equal(theirs.samples)
    assert ours.mask.equal(theirs.mask)
    assert not ours.mask.all()
