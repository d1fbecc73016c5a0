"""The exports of particular devices and databases, rebuilt from simulated samples. No reader knows any of them."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import physiotorch as pt
from tests.records.forms import (
    FS,
    MEAN,
    MINUTES,
    SECONDS,
    STAMPS,
    START,
    WAVES,
    assert_holds,
    cardiac,
    csv,
    save_matlab_73,
    saved,
    simulated,
)

ROW = np.arange(len(WAVES))
NOISE = np.random.default_rng(0).normal(size=len(WAVES)).round(3)
BREATHING = np.sin(1.5 * SECONDS).round(3)


def test_polar_sensor_logger(tmp_path):
    waves = (1000 * simulated(130)).round()
    time_s = np.arange(len(waves)) / 130
    columns = {
        "Phone timestamp": (START + pd.to_timedelta(time_s, "s")).strftime("%Y-%m-%dT%H:%M:%S.%f").str[:-3],
        "sensor timestamp [ns]": 599_616_050_941_733_632 + (1e9 * time_s).astype(int),
        "timestamp [ms]": (1000 * time_s).round(6),
        "ecg [uV]": waves.II.astype(int),
    }
    record = pt.read(saved(tmp_path, csv(columns, sep=";"), "ECG.txt"))
    assert_holds(record, "II", waves=waves, fs=130)
    assert record.start_time == START


def test_shimmer_consensys(tmp_path):
    columns = {
        "TimestampSync_Unix": 1000 * (START.timestamp() + SECONDS),
        "ECG_EMG_Status1": 128,
        "ECG_LL-RA_24BIT": WAVES.II,
        "ECG_RESP_24BIT": BREATHING,
        "PPG_A13": WAVES.PLETH,
    }
    names = "".join(f"Shimmer_866B_{name}_CAL\t" for name in columns)
    text = f'"sep=\t"\n{names}\nms\tno_units\tmV\tmV\tmV\t\n' + csv(
        columns, sep="\t", header=False, lineterminator="\t\n"
    )
    record = pt.read(saved(tmp_path, text))
    assert_holds(record, "II", "PLETH")
    assert record.start_time.timestamp() == START.timestamp()


def test_opensignals(tmp_path):
    counts = (512 + 200 * WAVES).round()
    settings = {"sensor": ["ECG"], "column": ["nSeq", "I1", "I2", "O1", "O2", "A2"], "time": "9:39:1.0"}
    header = json.dumps({"20:16:04:12:01:40": settings | {"sampling rate": FS, "date": "2017-5-22"}})
    rows = csv(
        {0: ROW % 16, 1: 1, 2: 1, 3: 0, 4: 0, 5: counts.II.astype(int)}, sep="\t", header=False, lineterminator="\t\n"
    )
    path = saved(tmp_path, f"# OpenSignals Text File Format\n# {header}\n# EndOfHeader\n{rows}", "bed.txt")
    with pytest.raises(pt.RecordError, match="give the sampling rate"):
        pt.read(path)
    assert_holds(pt.read(path, fs=FS), "II", waves=counts)


def test_zephyr_bioharness(tmp_path):
    counts = (2048 + 200 * WAVES).round()
    text = csv({"Time": STAMPS.strftime("%d/%m/%Y %H:%M:%S.%f").str[:-3], "EcgWaveform": counts.II.astype(int)})
    record = pt.read(saved(tmp_path, text))
    assert_holds(record, "II", waves=counts)
    assert record.start_time == START


def test_openbci(tmp_path):
    """Its stamps are those of each sample's arrival, in bursts."""
    arrival_s = ROW // 15 * 15 / FS + ROW % 15 * 1e-4
    columns = {
        "Sample Index": ROW % 256,
        "EXG Channel 0": WAVES.II,
        "EXG Channel 1": NOISE,
        "Accel Channel 0": 0.01 * NOISE,
        "Other": 192,
        "Timestamp": START.timestamp() + arrival_s,
        "Timestamp (Formatted)": (START + pd.to_timedelta(arrival_s, "s")).strftime("%Y-%m-%d %H:%M:%S.%f").str[:-3],
    }
    titles = f"%OpenBCI Raw EXG Data\n%Number of channels = 2\n%Sample Rate = {FS} Hz\n%Board = Cyton\n"
    assert_holds(pt.read(saved(tmp_path, titles + csv(columns).replace(",", ", "), "bed.txt")), "II")


def test_capnobase(tmp_path):
    peaks = np.arange(40, len(WAVES), 100)
    variables = {
        "signal": {"ecg": {"y": WAVES.II}, "pleth": {"y": WAVES.PLETH}, "co2": {"y": BREATHING}},
        "param": {"samplingrate": {"ecg": FS, "pleth": FS, "co2": FS}, "case": {"id": "0009_8min"}},
        "labels": {"ecg": {"peak": {"x": peaks}}, "pleth": {"peak": {"x": peaks + 30}}, "units": {"x": "samples"}},
        "reference": {"hr": {"ecg": {"x": peaks / FS, "y": 75 + peaks % 3}}, "units": {"x": "s"}},
        "meta": {"subject": {"age": 9}},
    }
    assert_holds(pt.read(save_matlab_73(tmp_path / "bed.mat", variables)), "II", "PLETH")


@pytest.mark.parametrize("fs", [None, FS])
def test_labchart_for_matlab_has_its_channels_end_to_end(tmp_path, fs):
    starts = np.array([[1], [len(WAVES) + 1]])
    variables = {
        "data": np.r_[WAVES.II, WAVES.ABP],
        "datastart": starts,
        "dataend": starts + len(WAVES) - 1,
        "samplerate": np.full((2, 1), FS),
        "tickrate": FS,
        "titles": np.array(["ECG      ", "Finger BP"]),
        "unittext": np.array(["mV  ", "mmHg"]),
    }
    savemat(tmp_path / "bed.mat", variables)
    with pytest.raises(pt.RecordError, match="end to end"):
        pt.read(tmp_path / "bed.mat", fs=fs)


def test_mimic_chartevents(tmp_path):
    def item(code, values, unit, step=1):
        times = {"charttime": MINUTES, "storetime": MINUTES + pd.to_timedelta(np.arange(150) % 7, "min")}
        columns = {"subject_id": 1007, "hadm_id": 2, "stay_id": 3, "caregiver_id": np.arange(150) // 60, **times}
        numbers = {"valuenum": None if isinstance(values, str) else values, "valueuom": unit, "warning": 0}
        return pd.DataFrame(columns | {"itemid": code, "value": values} | numbers)[::step]

    items = [item(220052, MEAN, "mmHg"), item(220181, 90, "mmHg", 15), item(220048, "SR (Sinus Rhythm)", None, 60)]
    path = saved(tmp_path, csv(pd.concat(items).sample(frac=1, random_state=0)))
    record = pt.read(path, layout={"channels": {220052: {"name": "ABPMean"}}})
    assert (record.start_time, record["ABPMean"].unit, record["220181"].fs) == (START, "mmHg", 1 / 900)
    assert record["ABPMean"].samples.tolist() == MEAN.tolist()
    assert pt.predict_pressure(record).channel == "ABPMean"


def test_pulsedb_holds_windows_and_no_recording(tmp_path):
    windows = {
        name: list(WAVES[column].to_numpy().reshape(3, -1)) for name, column in [("ECG_F", "II"), ("ABP_Raw", "ABP")]
    }
    variables = {"Subj_Wins": windows | {"T": [SECONDS[:1000]] * 3, "SubjectID": ["p000160"] * 3}}
    with pytest.raises(pt.RecordError, match="seems to hold 3 recordings"):
        pt.read(save_matlab_73(tmp_path / "bed.mat", variables), fs=FS)


@pytest.mark.parametrize("fs", [None, FS])
@pytest.mark.parametrize("blocks", [1, 2])
def test_icm_plus_lists_the_blocks_of_each_array(tmp_path, blocks, fs):
    fields = [("startidx", "i8"), ("starttime", "u8"), ("length", "i8"), ("frequency", "f8")]
    length = len(WAVES) // blocks
    index = np.array([(i * length, 1e6 * (START.timestamp() + 600 * i), length, FS) for i in range(blocks)], fields)
    with h5py.File(tmp_path / "bed.hdf5", "w") as file:
        file.create_dataset("waves/abp", data=WAVES.ABP).attrs.update(index=index, Units="mmHg")
    if blocks == 1:
        assert_holds(record := pt.read(tmp_path / "bed.hdf5", fs=fs), "ABP")
        assert [channel.unit for channel in cardiac(record)] == ["mmHg"]
        return
    with pytest.raises(pt.RecordError, match="end to end"):
        pt.read(tmp_path / "bed.hdf5", fs=fs)
