"""Simulated samples, and ways to write them as other programs do."""

import struct

import h5py
import numpy as np
import pandas as pd

import physiotorch as pt

FS = 125
START = pd.Timestamp("2024-03-15 10:00:00")
KINDS = {"II": "ecg", "ABP": "abp", "PLETH": "ppg"}


def simulated(fs=FS, seconds=24, **options):
    channels = pt.simulate(seconds, fs=fs, **options).record.channels
    return pd.DataFrame({channel.name: channel.samples.double().numpy().round(3) for channel in channels})


WAVES = simulated()
SECONDS = np.arange(len(WAVES)) / FS
STAMPS = START + pd.to_timedelta(SECONDS, "s")
MINUTES = pd.date_range(START, periods=150, freq="min")
MEAN = np.r_[np.full(110, 85.0), np.linspace(85, 56, 40)].round() + np.arange(150) % 3


def csv(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options)


def saved(folder, content, name="bed.csv"):
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def cardiac(record):
    return record.only("ecg", "abp", "ppg", "pressure").channels


def assert_holds(record, *names, waves=WAVES, fs=FS):
    """Its cardiac channels are these of `waves`, whatever they are called."""
    found = [(channel.kind, channel.fs) for channel in cardiac(record)]
    assert found == [(KINDS[name], fs) for name in names]
    for channel, name in zip(cardiac(record), names, strict=True):
        np.testing.assert_allclose(channel.samples, waves[name], atol=1e-4)


def save_matlab_73(path, variables):
    """HDF5 behind MATLAB's 512 bytes, with transposed matrices, UTF-16 text, and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            member = group.create_group(name, track_order=True)
            for key, item in value.items():
                put(member, key, item)
            return member
        if isinstance(value, list):
            cells = group.file.require_group("#refs#")
            references = [[put(cells, str(len(cells)), item).ref] for item in value]
            return group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        is_text = isinstance(value, str)
        array = np.frombuffer(value.encode("utf-16-le"), "<u2") if is_text else np.asarray(value, float)
        member = group.create_dataset(name, data=np.atleast_2d(array).T)
        member.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        return member

    with h5py.File(path, "w", userblock_size=512, track_order=True) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def save_biopac(path, channels, fs):
    """The oldest revision of BIOPAC's application note 156. `channels` maps (name, unit) to samples."""
    graph = struct.pack("<hlLhhhd", 0, 30, 400, len(channels), 0, 0, 1000 / fs).ljust(400, b"\0")
    headers = [
        struct.pack("<lh40s4xhdd20slddhh", 112, i, name.encode(), 0, 0, 1, unit.encode(), len(samples), 1, 0, i, 0)
        for i, ((name, unit), samples) in enumerate(channels.items())
    ]
    no_foreign_data, doubles, no_markers = struct.pack("<hh", 4, 0), struct.pack("<hh", 8, 1), struct.pack("<ll", 0, 0)
    frames = np.stack(list(channels.values()), 1).astype("<f8").tobytes()
    path.write_bytes(b"".join([graph, *headers, no_foreign_data, doubles * len(channels), frames, no_markers]))
    return path
