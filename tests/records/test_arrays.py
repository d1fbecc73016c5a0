import pickle
import tracemalloc
from datetime import datetime

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import physiotorch as pt
from physiotorch.records import find_records, open_record
from tests.helpers import run, save_record
from tests.records.forms import FS, SECONDS, START, WAVES, assert_holds, save_biopac, save_matlab_73

ARRAYS = {name: column.to_numpy() for name, column in WAVES.items()}


def save_hdf5(path, variables):
    with h5py.File(path, "w", track_order=True) as file:
        for name, value in variables.items():
            if np.ndim(value) == 0:
                file.attrs[name] = value
            else:
                file[name] = value


def save_matlab(path, variables):
    savemat(
        path, {key: np.array(value, object) if isinstance(value, list) else value for key, value in variables.items()}
    )


WRITERS = {
    "bed.npz": lambda path, variables: np.savez(path, **variables),
    "bed.mat": save_matlab,
    "new.mat": save_matlab_73,
    "bed.h5": save_hdf5,
}
FORMS = {
    "a rate": ARRAYS | {"fs": FS},
    "a rate for each": ARRAYS | {f"{name}_sampling_rate": FS for name in ARRAYS},
    "times": ARRAYS | {"time": SECONDS},
    "times in milliseconds": ARRAYS | {"t_ms": 1000 * SECONDS},
    "marks beside them": ARRAYS | {"Fs": FS, "peaks": np.arange(30) * 100},
    "a matrix with names": {"data": WAVES.to_numpy(), "labels": list(WAVES), "isi": 8, "isi_units": "ms"},
    "a matrix on its side": {"signals": WAVES.to_numpy().T, "srate": FS, "units": ["mV", "mmHg", "NU"]},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_holds_each_form(tmp_path, name, form):
    WRITERS[name](tmp_path / name, FORMS[form])
    assert_holds(pt.read(tmp_path / name), *WAVES)


@settings(max_examples=60)
@given(
    name=st.sampled_from(list(WRITERS)),
    names=st.lists(st.sampled_from(list(WAVES)), min_size=1, unique=True),
    shape=st.sampled_from(["vectors", "columns", "matrix", "transposed"]),
    clock=st.sampled_from(["fs", "sampling_frequency", "SampleRate", "dt", "time_s", "timestamp", None]),
    other=st.sampled_from(
        [{}, {"heart_rate": 75}, {"line_freq": 50}, {"onsets": np.arange(20) * 7}, {"name": "bed 4"}]
    ),
    given_fs=st.sampled_from([None, FS]),
)
def test_any_arrays_give_the_same_record_or_a_refusal(tmp_path_factory, name, names, shape, clock, other, given_fs):
    matrix = WAVES[names].to_numpy()
    signals = {
        "vectors": {key: ARRAYS[key] for key in names},
        "columns": {key: ARRAYS[key][:, None] for key in names},
        "matrix": {"data": matrix, "channel_names": names},
        "transposed": {"data": matrix.T, "channel_names": names},
    }[shape]
    clocks = {"dt": 1 / FS, "time_s": SECONDS, "timestamp": START.timestamp() + SECONDS}
    WRITERS[name](
        path := tmp_path_factory.mktemp("arrays") / name,
        signals | other | ({clock: clocks.get(clock, FS)} if clock else {}),
    )
    if clock is None and given_fs is None:
        with pytest.raises(pt.RecordError, match="give the rate"):
            pt.read(path)
        return
    record = pt.read(path, fs=given_fs)
    assert sorted(channel.name for channel in record.channels) == sorted(names)
    assert_holds(record.select(names), *names)


def test_a_bare_array_needs_a_rate_and_is_known_by_its_samples(tmp_path):
    np.save(tmp_path / "bed.npy", WAVES.to_numpy())
    assert [channel.kind for channel in pt.read(tmp_path / "bed.npy", fs=FS).channels] == ["ecg", "ppg", "ppg"]
    assert_holds(pt.read(tmp_path / "bed.npy", fs=FS, kinds={"signal 1": "abp"}), *WAVES)
    np.save(tmp_path / "bed.npy", WAVES.assign(time=SECONDS).to_records(index=False))
    assert_holds(pt.read(tmp_path / "bed.npy"), *WAVES)


def test_groups_have_their_own_rates_units_and_start(tmp_path):
    with h5py.File(tmp_path / "bed.h5", "w") as file:
        file.attrs["start_time"] = "2024-03-15T10:00:00"
        file.create_dataset("waves/ECG/data", data=WAVES.II).attrs["fs"] = FS
        file.create_dataset("waves/Line/data", data=WAVES.ABP[::5] / 7.50062).attrs.update(fs=25, unit="kPa")
    record = pt.read(tmp_path / "bed.h5")
    assert [(c.name, c.kind, c.fs, c.unit) for c in record.channels] == [
        ("ECG", "ecg", FS, ""),
        ("Line", "abp", 25, "kPa"),
    ]
    assert (record.start_time, record.duration_s) == (datetime(2024, 3, 15, 10), 24)


def test_arrays_with_clocks_of_their_own_are_aligned(tmp_path):
    unix_s = START.timestamp() + SECONDS
    savemat(tmp_path / "bed.mat", late_pressure({"time": unix_s}, {"time": unix_s[250:]}))
    assert_pressure_is_late(pt.read(tmp_path / "bed.mat"))


def test_a_shorter_signal_does_not_take_the_rate_of_a_longer_one(tmp_path):
    np.savez(path := tmp_path / "bed.npz", ecg=ARRAYS["II"], ppg=ARRAYS["PLETH"][::5], fs=FS)
    with pytest.warns(UserWarning, match="ppg is left out: its rate is not known"):
        assert_holds(pt.read(path), "II")
    assert pt.read(path, layout={"channels": {"ppg": {"fs": 25}}})["ppg"].fs == 25


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"a": {"ecg": ARRAYS["II"]}, "b": {"ecg": ARRAYS["II"]}, "fs": FS}, "seems to hold 2 recordings"),
        ({"p": [WAVES.to_numpy(), WAVES.to_numpy()[:999]], "fs": FS}, "seems to hold 2 recordings"),
        ({"ecg": np.zeros((100, 1250)), "fs": FS}, r"\(100, 1250\), so each row seems to be a window"),
        ({"x": np.zeros((100, 640)), "ecg_class": np.arange(100) % 2, "fs": FS}, "each row seems to be a window"),
        ({"x": np.zeros((100, 2, 640)), "t": SECONDS[:640]}, "each row seems to be a window"),
        ({"fs": FS}, "no array that could be a signal"),
    ],
)
def test_what_is_not_one_recording_is_refused(tmp_path, variables, cause):
    with pytest.raises(pt.RecordError, match=f"bed.mat: .*{cause}"):
        pt.read(save_matlab_73(tmp_path / "bed.mat", variables))


def test_windows_beside_a_whole_signal_are_left_out(tmp_path):
    np.savez(tmp_path / "bed.npz", **FORMS["a rate"], beats=np.zeros((100, 125)))
    assert_holds(pt.read(tmp_path / "bed.npz"), *WAVES)


@pytest.mark.parametrize("name", ["bed.mat", "structure.mat", "bed.npz", "bed.h5"])
def test_the_limit_counts_bytes_and_refuses_before_anything_is_read(tmp_path, monkeypatch, name):
    noise = np.random.default_rng(0).integers(0, 2, 300_000).astype(float)
    arrays = {"a": noise, "b": noise, "c": noise}
    path = tmp_path / name
    if path.suffix == ".mat":
        savemat(path, arrays if name == "bed.mat" else {"all": arrays}, do_compression=True)
    else:
        WRITERS[name](path, arrays)
    monkeypatch.setattr("physiotorch.records.arrays.formats.LARGEST_TABLE_BYTES", 2.5 * noise.nbytes)
    for reader in ("scipy.io.loadmat", "numpy.lib.format.read_array", "h5py.Dataset.__getitem__"):
        monkeypatch.setattr(reader, None)
    with pytest.raises(pt.RecordError, match="the limit is"):
        pt.read(path, fs=FS)


def test_long_arrays_of_integers_stay_as_small_as_they_are_stored(tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.records.tracks.MANY_SAMPLES", 1000)
    counts = np.tile((50 * ARRAYS["II"]).astype(np.int8), 2000)
    save_hdf5(path := tmp_path / "bed.h5", {"ecg": counts, "fs": FS})
    tracemalloc.start()
    source = open_record(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3 * counts.nbytes
    np.testing.assert_array_equal(source.crop(100, 200)["ecg"].samples, counts[100 * FS : 200 * FS])


def test_biopac(tmp_path):
    channels = {("ECG - ECG100C", "mV"): WAVES.II, ("BP - NIBP100D", "mmHg"): WAVES.ABP}
    record = pt.read(save_biopac(tmp_path / "bed.acq", channels, FS))
    assert_holds(record, "II", "ABP")
    assert [(channel.name, channel.unit) for channel in record.channels] == list(channels)


@pytest.mark.parametrize("name", [*WRITERS, "bed.acq"])
def test_a_cut_file_is_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS.get(name, lambda *_: save_biopac(path, {("ECG", "mV"): WAVES.II}, FS))(path, FORMS["a rate"])
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(pt.RecordError, match=f"{name}: cannot be read"):
        pt.read(path)


def test_no_pickle_is_loaded(tmp_path, monkeypatch):
    np.save(tmp_path / "bed.npy", np.array([ARRAYS], object))
    np.savez(tmp_path / "bed.npz", **FORMS["a rate"], notes=np.array([{}], object))
    monkeypatch.delattr(pickle, "load")
    with pytest.raises(pt.RecordError, match="Python objects, which are never loaded"):
        pt.read(tmp_path / "bed.npy", fs=FS)
    assert_holds(pt.read(tmp_path / "bed.npz"), *WAVES)


def test_links_to_other_files_are_not_followed_and_a_circle_ends(tmp_path):
    save_hdf5(tmp_path / "other.h5", ARRAYS)
    with h5py.File(tmp_path / "bed.h5", "w") as file:
        file["II"], file["ABP"] = WAVES.II, h5py.ExternalLink("other.h5", "ABP")
        inner = file.create_group("inner")
        inner["again"] = inner
    assert_holds(pt.read(tmp_path / "bed.h5", fs=FS), "II")


@pytest.mark.parametrize(("name", "package"), [("bed.h5", "h5py"), ("bed.acq", "bioread")])
def test_an_absent_extra_says_how_to_install_it(tmp_path, monkeypatch, name, package):
    monkeypatch.setattr("physiotorch.records.errors.find_spec", lambda _: None)
    (tmp_path / name).touch()
    with pytest.raises(pt.RecordError, match=f"pip install {package}"):
        pt.read(tmp_path / name)


def test_a_folder_is_scored_without_its_labels_and_the_signal_files_of_headers(tmp_path):
    save_record(tmp_path, "old", pt.simulate(24, fs=FS).record)
    (tmp_path / "old.dat").rename(tmp_path / "old.mat")
    (tmp_path / "old.hea").write_text((tmp_path / "old.hea").read_text().replace("old.dat", "old.mat"))
    np.savez(tmp_path / "new.npz", **FORMS["a rate"])
    np.save(tmp_path / "labels.npy", np.arange(99) % 2)
    assert [found.path.name for found in find_records(tmp_path)] == ["new.npz", "old.hea"]
    assert pt.read(tmp_path / "old.mat") == pt.read(tmp_path / "old")
    assert run("score", tmp_path, "--out", tmp_path / "out") == 0
    assert pd.read_csv(tmp_path / "out/summary.csv").beats.tolist() == [len(pt.simulate(24).beat_time_s)] * 2


def test_other_frequencies_kilohertz_and_a_start_as_a_datetime(tmp_path):
    facts = {"fs": FS / 1000, "fs_unit": "kHz", "resp_freq": 0.25, "start_time": np.datetime64(START)}
    np.savez(tmp_path / "bed.npz", resp=np.sin(SECONDS), **facts)
    record = pt.read(tmp_path / "bed.npz")
    assert (record["resp"].fs, record.start_time) == (FS, START)


def test_times_that_go_backwards_are_no_channel(tmp_path):
    np.savez(tmp_path / "bed.npz", II=ARRAYS["II"], fs=FS, time=SECONDS % 12)
    with pytest.raises(pt.RecordError, match="goes backwards"):
        pt.read(tmp_path / "bed.npz")


def test_arrays_with_starts_of_their_own_are_aligned(tmp_path):
    with h5py.File(tmp_path / "bed.h5", "w") as file:
        file.create_dataset("ABP", data=WAVES.ABP[250:]).attrs.update(fs=FS, start_time="2024-03-15T10:00:02")
        file.create_dataset("II", data=WAVES.II).attrs.update(fs=FS, start_time="2024-03-15T10:00:00")
    record = pt.read(tmp_path / "bed.h5")
    assert_holds(record, "ABP", "II", waves=WAVES.assign(ABP=WAVES.ABP.mask(SECONDS < 2)))
    assert record.start_time == START


def late_pressure(ecg_clock, abp_clock):
    return {"ecg": {"values": ARRAYS["II"]} | ecg_clock, "abp": {"values": ARRAYS["ABP"][250:]} | abp_clock}


def assert_pressure_is_late(record):
    assert_holds(record, "II", "ABP", waves=WAVES.assign(ABP=WAVES.ABP.mask(SECONDS < 2)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("first_s", "origin", "start_s"),
    [(0, None, 0), (0, "first_row", 0), (60, "first_row", 0), (60, "as_written", 60), (-5, None, 0), (-1, None, 0)],
)
def test_elapsed_times_align_arrays_from_any_origin(tmp_path, first_s, origin, start_s, order):
    groups = late_pressure({"time": first_s + SECONDS}, {"time": first_s + SECONDS[250:]})
    groups["ecg"] = {name: values[::order] for name, values in groups["ecg"].items()}
    savemat(path := tmp_path / "bed.mat", groups)
    record = pt.read(path, origin=origin)
    assert_pressure_is_late(record)
    assert record.start_s == start_s


def test_arrays_start_at_the_earliest_time(tmp_path):
    savemat(path := tmp_path / "bed.mat", late_pressure({"time": 60 + SECONDS}, {"time": 60 + SECONDS[250:]}))
    assert pt.read(path).start_s == 60


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("ecg_clock", "abp_clock", "layout"),
    [
        ({"start": 10, "start_unit": "s"}, {"start": 12_000, "start_unit": "ms", "unit": "mmHg"}, None),
        ({"start": 0}, {"start": 2000}, {"time": {"format": "ms"}}),
        ({"start": 29_000}, {"start": 31_000}, {"time": {"format": "ms"}}),  # the second could be a spreadsheet's date
        ({"start": 43_000, "start_unit": "ms"}, {"start": 45_000, "start_unit": "ms", "unit": "mmHg"}, None),
        ({"start": 0}, {"start": 2 * FS}, {"time": {"format": "samples"}}),
        ({"start": 0}, {"start": 2 * FS, "start_unit": "samples", "unit": "mmHg"}, None),
        ({"time": SECONDS}, {"starting_time": 2.0}, None),
    ],
)
def test_elapsed_starts_align_arrays_and_keep_the_date(tmp_path, ecg_clock, abp_clock, layout):
    groups = late_pressure(ecg_clock | {"fs": FS}, abp_clock | {"fs": FS})
    savemat(path := tmp_path / "bed.mat", groups | {"start_time": str(START)})
    record = pt.read(path, layout=layout)
    assert_pressure_is_late(record)
    assert (record.start_s, record.start_time) == (0, START)


@pytest.mark.parametrize("name", ["start", "start_time"])
def test_a_serial_date_stays_a_date_beside_elapsed_starts(tmp_path, name):
    groups = late_pressure({name: 0, "fs": FS}, {name: 2000, "fs": FS})
    savemat(path := tmp_path / "bed.mat", groups | {"start_time": 45_366 + 10 / 24})
    record = pt.read(path, layout={"time": {"format": "ms"}})
    assert_pressure_is_late(record)
    assert record.start_time == START


def test_starts_without_a_unit_are_refused(tmp_path):
    savemat(path := tmp_path / "bed.mat", late_pressure({"start": 0, "fs": FS}, {"start": 2, "fs": FS}))
    with pytest.raises(pt.RecordError, match="start at 0 to 2, without a unit"):
        pt.read(path)
    assert_pressure_is_late(pt.read(path, layout={"time": {"format": "s"}}))


def test_each_array_may_name_its_subject(tmp_path):
    with h5py.File(path := tmp_path / "bed.h5", "w") as file:
        for subject in ("A", "B"):
            file.create_dataset(f"chest_{subject}", data=WAVES.II).attrs.update(fs=FS, participant=subject)
    with pytest.raises(pt.RecordError, match="2 subjects"):
        pt.read(path)
    assert pt.read(path, layout={"ignore": "chest_A"}).comments == ("subject: B",)


def test_a_shorter_signal_does_not_take_the_rate_of_a_timed_one(tmp_path):
    np.savez(path := tmp_path / "bed.npz", t=SECONDS, ecg=ARRAYS["II"], ppg=ARRAYS["PLETH"][::5], fs=FS)
    with pytest.warns(UserWarning, match="ppg is left out"):
        assert_holds(pt.read(path), "II")
