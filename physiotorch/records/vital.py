"""Files of Vital Recorder, as VitalDB has them, read through the vitaldb package."""

import gzip
import zlib
from collections.abc import Mapping
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from physiotorch.records.errors import RecordError, require_extra, require_file
from physiotorch.records.limits import check_extent, check_unpacked_size
from physiotorch.records.record import Source
from physiotorch.records.tracks import Track, join_tracks

WAVE, NUMBER = 1, 2  # types of track
FLOAT_FORMATS = (1, 2)  # the others are counts, with a gain and an offset
JITTER_S = 0.1  # a packet that is due within this time follows the one before it
CHUNK_BYTES = 2**24


def read_vital(path: Path, kinds: Mapping[str, str] | None) -> Source:
    """Waves and numbers, each under its device's name. Texts are left out."""
    require_file(path, "file")
    require_extra(path, "vitaldb", "vital")
    from vitaldb import VitalFile

    _check(path)
    file = VitalFile()
    if not file.load_vital(str(path.absolute())):  # vitaldb could take a relative path for a URL
        raise RecordError(f"{path}: the Vital Recorder file is damaged")
    held = {name: own for name, own in file.trks.items() if own.recs and own.type in (WAVE, NUMBER)}
    held = {name: own for name, own in held.items() if own.type == NUMBER or own.srate > 0}
    if not held:
        raise RecordError(f"{path}: the file holds no signal")
    times_s = [packet["dt"] for own in held.values() for packet in own.recs]
    check_extent(path, [own.srate for own in held.values()], np.ptp(times_s))
    first_s = min(times_s)
    tracks = [(_wave if own.type == WAVE else _numbers)(name, own, first_s) for name, own in held.items()]
    end_s = max(track.places.max(initial=0) / track.fs + min(1 / track.fs, 1) for track in tracks)
    try:
        start_time = datetime.fromtimestamp(first_s, timezone(timedelta(minutes=-file.dgmt)))
    except (OSError, OverflowError, ValueError):
        start_time = None
    return join_tracks(path, path.stem, tracks, (0.0, float(end_s)), start_time, kinds)


def _check(path: Path) -> None:
    """The package would read a cut file as a shorter one, and a huge one until the memory is full."""
    check_unpacked_size(path)
    try:
        with gzip.open(path) as file:
            if file.read(4) != b"VITA":
                raise gzip.BadGzipFile
            while file.read(CHUNK_BYTES):
                pass
    except gzip.BadGzipFile:
        raise RecordError(f"{path}: expected a file of Vital Recorder, got another kind, or a damaged one") from None
    except (EOFError, OSError, zlib.error) as error:
        raise RecordError(f"{path}: truncated or damaged ({error})") from None


def _wave(name: str, track: Any, start_s: float) -> Track:
    packets, places, due = sorted(track.recs, key=lambda packet: packet["dt"]), [], -np.inf
    for packet in packets:
        first = round((packet["dt"] - start_s) * track.srate)
        first = int(due) if abs(first - due) < JITTER_S * track.srate else first
        due = first + len(packet["val"])
        places.append(np.arange(first, due))
    values = np.concatenate([packet["val"] for packet in packets]).astype(float)
    if track.fmt not in FLOAT_FORMATS:
        values = values * track.gain + track.offset
    return Track.averaged(name, track.unit, float(track.srate), np.concatenate(places), values)


def _numbers(name: str, track: Any, start_s: float) -> Track:
    """On a grid of whole seconds, as near as that comes to the usual time between two values."""
    time_s, values = np.array([(packet["dt"] - start_s, packet["val"]) for packet in track.recs], float).T
    step_s = max(round(np.median(np.diff(np.sort(time_s)))), 1) if len(time_s) > 1 else 1
    return Track.averaged(name, track.unit, 1 / step_s, (time_s // step_s).astype(np.int64), values)
