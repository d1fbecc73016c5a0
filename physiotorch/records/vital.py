"""Files of Vital Recorder, as VitalDB has them, read through the vitaldb package."""

import gzip
import zlib
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from physiotorch.records.errors import RecordError, require_extra, require_file
from physiotorch.records.limits import DAY_S, LONGEST_DAYS, check_extent, check_unpacked_size
from physiotorch.records.notes import OpenedFile, ReaderNotes, ReadRequest
from physiotorch.records.tracks import Track, Tracks, join_tracks

# Codes of the .vital format.
WAVE = 1  # the type of a waveform track
NUMBER = 2  # the type of a numeric track
FLOAT_FORMATS = (1, 2)  # the other sample formats are integers, with a gain and an offset
# vitaldb has the type codes "l" and "L" for these formats, which take 8 bytes except on Windows.
INTEGERS_OF_32_BITS = {7: ("i", 4), 8: ("I", 4)}

CHUNK_BYTES = 2**24  # unpacked at once while a file is checked


def read_vital(request: ReadRequest) -> OpenedFile:
    """Read the waveforms and numerics, each named with its device. Text tracks are left out."""
    path = request.path
    require_file(path, "file")
    require_extra(path, "vitaldb", "vital")
    from vitaldb import VitalFile
    from vitaldb.utils import FMT_TYPE_LEN

    FMT_TYPE_LEN.update(INTEGERS_OF_32_BITS)
    _check(path)
    file = VitalFile()
    if not file.load_vital(str(path.absolute())):  # vitaldb could take a relative path for a URL
        raise RecordError(f"{path}: the Vital Recorder file is damaged")
    signals = {name: track for name, track in file.trks.items() if _is_signal(track)}
    if not signals:
        raise RecordError(f"{path}: the file holds no signal")

    notes = ReaderNotes("Vital Recorder", "each packet has its time")
    if undated := _drop_undated_packets(list(signals.values())):
        notes.remarks.append(f"left out {undated} packets whose time lies years before the recording")
    signals = {name: track for name, track in signals.items() if track.recs}
    times_s = [packet["dt"] for track in signals.values() for packet in track.recs]
    check_extent(path, [track.srate for track in signals.values()], np.ptp(times_s))

    first_s = min(times_s)
    tracks = [(_wave if track.type == WAVE else _numbers)(name, track, first_s) for name, track in signals.items()]
    end_s = max(track.places.max(initial=0) / track.fs + min(1 / track.fs, 1) for track in tracks)
    try:
        start_time = datetime.fromtimestamp(first_s, timezone(timedelta(minutes=-file.dgmt)))
    except (OSError, OverflowError, ValueError):
        start_time = None
    return OpenedFile(join_tracks(request, Tracks(tracks, 0.0, float(end_s), start_time)), notes)


def _is_signal(track: Any) -> bool:
    return bool(track.recs) and (track.type == NUMBER or (track.type == WAVE and track.srate > 0))


def _drop_undated_packets(tracks: list[Any]) -> int:
    """Drop the packets of a device whose clock was not yet set, which are stamped with 0. Returns their number."""
    times_s = np.array([packet["dt"] for track in tracks for packet in track.recs])
    earliest_s = np.quantile(times_s, 0.5, method="higher") - LONGEST_DAYS * DAY_S
    for track in tracks:
        track.recs = [packet for packet in track.recs if packet["dt"] >= earliest_s]
    return int((times_s < earliest_s).sum())


def _check(path: Path) -> None:
    """Refuse a truncated file, which vitaldb would read as a shorter one, and a file too large for memory."""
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
    from vitaldb.utils import FMT_NAN

    def physical(stored: np.ndarray) -> np.ndarray:
        if track.fmt in FLOAT_FORMATS:
            return stored
        is_gap = stored == FMT_NAN[track.fmt]  # how a packed file marks missing samples
        return np.where(is_gap, np.nan, stored * track.gain + track.offset)

    packets = sorted(track.recs, key=lambda packet: packet["dt"])
    values = [physical(np.asarray(packet["val"], float)) for packet in packets]
    times_s = [packet["dt"] - start_s for packet in packets]
    return Track.of_packets(name, track.unit, float(track.srate), times_s, values)


def _numbers(name: str, track: Any, start_s: float) -> Track:
    """A numeric track on a regular grid, whose step is the median interval rounded to whole seconds."""
    time_s, values = np.array([(packet["dt"] - start_s, packet["val"]) for packet in track.recs], float).T
    step_s = max(round(np.median(np.diff(np.sort(time_s)))), 1) if len(time_s) > 1 else 1
    return Track.averaged(name, track.unit, 1 / step_s, (time_s // step_s).astype(np.int64), values)
