"""The exports of particular devices and databases, rebuilt from simulated samples. Only LabChart's has a reader."""

import gzip
import json
import struct
from functools import partial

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


def labchart(blocks, starts_s, titles):
    """Its variables. Each block has (samples, rate, unit) for each channel, or None for an empty one."""
    units = ["mV", "mmHg", "V"]
    tables = {name: np.full((len(titles), len(blocks)), -1.0) for name in ("datastart", "dataend", "unittextmap")}
    tables["samplerate"] = np.zeros((len(titles), len(blocks)))
    data = np.empty(0)
    for j, block in enumerate(blocks):
        for i, (samples, fs, unit) in ((i, held) for i, held in enumerate(block) if held):
            row = len(data) + 1, len(data) + len(samples), units.index(unit) + 1, fs
            for table, value in zip(tables.values(), row, strict=True):
                table[i, j] = value
            data = np.r_[data, samples]
    blocktimes = 739_326 + 10 / 24 + np.array(starts_s) / 86_400
    return tables | {"data": data, "titles": titles, "unittext": units, "blocktimes": blocktimes}


@pytest.mark.parametrize("save", [savemat, partial(savemat, format="4"), save_matlab_73])
def test_labchart_places_each_block_at_its_time(tmp_path, save):
    ecg, pressure = simulated(2 * FS).II.to_numpy(), WAVES.ABP.to_numpy()
    blocks = [
        [(ecg[: 16 * FS], 2 * FS, "mV"), None, None],
        [(ecg[20 * FS : 32 * FS], 2 * FS, "mV"), None, (pressure[10 * FS : 16 * FS], FS, "mmHg")],
        [(ecg[32 * FS :], 2 * FS, "mV"), None, (pressure[16 * FS :], FS, "mmHg")],
    ]
    save(path := tmp_path / "bed.mat", labchart(blocks, [0, 10, 16], ["ECG", "Channel 2", "Finger BP"]))
    record = pt.read(path)
    assert [(channel.name, channel.unit) for channel in record.channels] == [("ECG", "mV"), ("Finger BP", "mmHg")]
    assert (record.start_time, record.duration_s) == (START, 24)
    ecg = np.r_[ecg[: 16 * FS], np.full(4 * FS, np.nan), ecg[20 * FS :]]
    assert_holds(record.only("ecg"), "II", waves={"II": ecg}, fs=2 * FS)
    assert_holds(record.only("abp"), "ABP", waves=WAVES.mask(WAVES.index.to_series() < 10 * FS, axis=0))


def test_labchart_scales_its_integers(tmp_path):
    counts = (100 * WAVES.ABP - 9000).round()
    variables = labchart([[(counts, FS, "mmHg")]], [0], ["BP"]) | {"scaleunits": 0.01, "scaleoffset": 9000}
    savemat(tmp_path / "bed.mat", variables | {"data": counts.to_numpy(np.int16)})
    assert_holds(pt.read(tmp_path / "bed.mat"), "ABP", waves={"ABP": (counts + 9000) / 100})


def test_a_labchart_channel_that_changes_its_rate_or_unit_becomes_several(tmp_path):
    blocks = [[(WAVES.ABP / 100, FS, "V")], [(WAVES.ABP, FS, "mmHg")], [(WAVES.ABP[::5], FS / 5, "mmHg")]]
    savemat(tmp_path / "bed.mat", labchart(blocks, [0, 30, 60], ["Line"]))
    record = pt.read(tmp_path / "bed.mat")
    assert [(channel.unit, channel.fs) for channel in record.channels] == [("V", FS), ("mmHg", FS), ("mmHg", FS / 5)]
    np.testing.assert_allclose(record.crop(60, 99)["Line_3"].samples, WAVES.ABP[::5], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"blocktimes": [739_326, 739_326 + 20 / 86_400]}, "blocks of ECG overlap in time, by up to 4"),
        ({"blocktimes": []}, "without the blocktimes"),
        ({"dataend": []}, "end to end, without the time of each"),
        ({"data": WAVES.II.to_numpy()}, "truncated"),
    ],
)
def test_labchart_blocks_that_cannot_be_placed_are_refused(tmp_path, changes, cause):
    savemat(tmp_path / "bed.mat", labchart([[(WAVES.II, FS, "mV")]] * 2, [0, 30], ["ECG"]) | changes)
    with pytest.raises(pt.RecordError, match=cause):
        pt.read(tmp_path / "bed.mat")


def test_vital_recorder_may_store_integers_of_32_bits(tmp_path):
    counts = (1000 * WAVES.ABP).round().to_numpy("<i4")
    texts = b"".join(struct.pack("<I", len(text)) + text for text in (b"ART", b"mmHg"))
    track = struct.pack("<HBB", 1, 1, 7) + texts + struct.pack("<ffIfdd", 0, 200, 0, FS, 0.001, 0)
    wave = struct.pack("<HdHI", 10, 1.7e9, 1, len(counts)) + counts.tobytes()
    packets = b"".join(struct.pack("<BI", kind, len(body)) + body for kind, body in enumerate([track, wave]))
    header = b"VITA" + struct.pack("<IH10x", 3, 10)
    assert_holds(pt.read(saved(tmp_path, gzip.compress(header + packets), "case.vital")), "ABP")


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
    record = pt.read(tmp_path / "bed.hdf5", fs=fs)
    assert [channel.unit for channel in cardiac(record)] == ["mmHg"]
    assert record.start_time.timestamp() == START.timestamp()
    gap = np.full((blocks - 1) * (600 * FS - length), np.nan)
    assert_holds(record, "ABP", waves={"ABP": np.insert(WAVES.ABP.to_numpy(), length, gap)})


def test_vscapture_stamps_its_packets(tmp_path):
    packet_s = ROW // 32 * 32 / FS
    monitor, computer = (START + pd.to_timedelta(packet_s + lag_s, "s") for lag_s in (0, 0.4))
    stamps = [clock.strftime("%d-%m-%Y %H:%M:%S.%f").str[:-3] for clock in (monitor, computer)]
    columns = {0: stamps[0], 1: (8000 * packet_s).round(), 2: stamps[1], 3: WAVES.PLETH}
    record = pt.read(saved(tmp_path, csv(columns, header=False, lineterminator=",\r\n")))
    assert_holds(record, "PLETH")
    assert record.start_time == START


def test_emotibit(tmp_path):
    light = (169_000 - 400 * simulated(25)).round()
    row = np.arange(len(light))
    times = {"LocalTimestamp": START.timestamp() + row / 25, "EmotiBitTimestamp": 565_464 + 40 * row}
    packets = {"PacketNumber": row // 3 * 17, "DataLength": 3, "TypeTag": "PI", "DataReliability": 100}
    assert_holds(pt.read(saved(tmp_path, csv(times | packets | {"PI": light.PLETH}))), "PLETH", waves=light, fs=25)


def test_labview_does_not_name_its_time(tmp_path):
    titles = "LabVIEW Measurement\t\nDecimal_Separator\t,\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
    titles += "X_Dimension\tTime\tTime\t\nDelta_X\t0,008000\t0,008000\t\n***End_of_Header***\t\t\t\n"
    rows = csv({0: SECONDS, 1: WAVES.II, 2: WAVES.PLETH}, sep="\t", decimal=",", header=False)
    path = saved(tmp_path, f"{titles}X_Value\tVoltage_0\tVoltage_1\tComment\n{rows}", "bed.txt")
    assert_holds(pt.read(path), "II", "PLETH")


def test_withings_has_a_strip_in_each_cell(tmp_path):
    strips = [str(strip.tolist()) for strip in np.split(WAVES.II.to_numpy(), 2)]
    columns = {"date": MINUTES[:2], "type": "ECG", "frequency": FS, "duration": 12, "signal": strips, "doctor": None}
    record = pt.read(saved(tmp_path, csv(columns)))
    assert (record["signal"].kind, record["signal"].fs, record.start_time) == ("ecg", FS, START)
    np.testing.assert_allclose(record.crop(60, 72)["signal"].samples, WAVES.II[12 * FS :], atol=1e-4)
    assert record.crop(12, 60)["signal"].samples.isnan().all()


@pytest.mark.parametrize("with_times", [True, False])
def test_spike2_has_a_structure_for_each_channel(tmp_path, with_times):
    def waveform(title, units, values, fs):
        times = {"times": np.arange(len(values)) / fs} if with_times else {}
        facts = {"title": title, "comment": "", "interval": 1 / fs, "scale": 1.5e-4, "offset": 0, "units": units}
        return facts | {"start": 0, "length": len(values), "values": values.to_numpy()} | times

    ecg = simulated(500).II
    events = {"title": "R", "resolution": 1e-5, "length": 30, "times": 0.8 * np.arange(30)}
    channels = [waveform("ECG", "mV", ecg, 500), waveform("BP", "mmHg", WAVES.ABP, FS), events]
    savemat(tmp_path / "bed.mat", {f"bed_Ch{i}": channel for i, channel in enumerate(channels, 1)})
    record = pt.read(tmp_path / "bed.mat")
    assert [(channel.name, channel.unit) for channel in record.channels] == [("ECG", "mV"), ("BP", "mmHg")]
    assert_holds(record.only("ecg"), "II", waves={"II": ecg}, fs=500)
    assert_holds(record.only("abp"), "ABP")


def test_opensignals_keeps_overviews_beside_its_signals(tmp_path):
    with h5py.File(tmp_path / "bed.h5", "w") as file:
        device = file.create_group("00:07:80:3B:46:61")
        device.attrs.update({"sampling rate": FS, "channels": [1], "time": "14:50:32.316"})
        device.create_dataset("raw/channel_1", data=WAVES[["II"]]).attrs.update(label="CH1", sensor="ECG")
        device["support/level_10/channel_1/mean"] = WAVES.II[::10]
        device["support/level_10/channel_1/t"] = ROW[::10]
    record = pt.read(tmp_path / "bed.h5")
    assert [channel.name for channel in record.channels] == ["CH1"]
    assert_holds(record, "II")


def test_cpsc2018_has_its_leads_in_one_matrix(tmp_path):
    savemat(tmp_path / "bed.mat", {"ECG": {"sex": "Male", "age": 74, "data": np.tile(WAVES.II, (12, 1))}})
    assert_holds(pt.read(tmp_path / "bed.mat", fs=FS), *["II"] * 12)


def test_bids_physio_has_no_names(tmp_path):
    text = csv({0: WAVES.PLETH, 1: BREATHING, 2: 5 * (ROW % 250 < 3)}, sep="\t", header=False)
    assert_holds(pt.read(saved(tmp_path, gzip.compress(text.encode()), "bed_physio.tsv.gz"), fs=FS), "PLETH")


def test_mindware(tmp_path):
    columns = {"Time (s)": SECONDS, "MWMOBILEJ_Bio": WAVES.II, "MWMOBILEJ_GSC": 5 + SECONDS / 50 + NOISE / 1000}
    assert_holds(pt.read(saved(tmp_path, f"Sample Rate:\t{FS}.000000\n" + csv(columns, sep="\t"), "bed.txt")), "II")
