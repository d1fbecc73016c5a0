"""WFDB header files.

`wfdb.rdheader` gives wrong numbers without a word: it drops what is not ASCII, so that a signal in microvolts is in
"V", and it reads a gain of 1.5E3 as 1.5. It also takes ten times as long, and a record may have many headers.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

from physiotorch.files import stat_of_file
from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.guessing import says_pressure
from physiotorch.records.kinds import Kind, named_kind
from physiotorch.records.limits import LARGEST_HEADER_BYTES
from physiotorch.records.record import unique_names
from physiotorch.records.text import decode

HEADER_SUFFIX = ".hea"
NO_FILE = "~"  # the file name of a signal or segment that has no samples
NULL_FORMAT = 0  # the format of such a signal
DEFAULT_FRAME_RATE_HZ = 250.0  # WFDB's default, for a header that states none
DEFAULT_GAIN = 200.0  # WFDB's default, in ADC units per physical unit
DEFAULT_UNIT = "mV"

RECORD_LINE = re.compile(
    r"""\S+? (?:/(?P<segments>\d+))? \s+ (?P<signals>\d+)
    (?:\s+(?P<rate>[-+.\deE]+) (?:/(?P<counter>[.\d]+(?:[eE][-+]?\d+)?)? (?:\((?P<base>-?[.\d]+)\))? \S*)?
    (?:\s+(?P<frames>\d+) (?:\s+(?P<start>.*))?)?)?""",
    re.VERBOSE,
)
START = re.compile(r"(?:(?:(\d+):)?(\d+):)?(\d+(?:\.\d*)?)\s+(\d+)/(\d+)/(\d{4})\b")
SIGNAL_LINE = re.compile(
    r"""(?P<file>.+?) \s+ (?P<format>\d+) (?:x(?P<per_frame>\d+))? (?::(?P<skew>\d+))? (?:\+(?P<offset>\d+))?
    (?:\s+(?P<rest>.*))?""",
    re.VERBOSE,
)
CALIBRATION = re.compile(
    r"""(?P<gain>[-+.\deE]+) (?:\((?P<baseline>-?\d+)\))? (?:/(?P<unit>\S*))?
    (?P<integers>(?:\s+-?\d+){0,5}) (?:\s+(?P<name>.*))?""",
    re.VERBOSE,
)
SEGMENT_LINE = re.compile(r"(?P<name>.+?)\s+(?P<frames>\d+)")
PLAIN_RECORD_LINE = re.compile(r"[-.\w]+ +(?P<signals>\d+) +[.\d]+ +\d+( +[\d:.]+( +[\d/]+)?)?$", re.ASCII)
PLAIN_SIGNAL_LINE = re.compile(r"(?P<file>[-.\w]+) +\d+[x:+\d]*( |$)", re.ASCII)


@dataclass(frozen=True)
class SignalSpec:
    """A signal line: where a signal is stored, and how its integers become physical values."""

    name: str
    unit: str
    file: str
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    initial: int
    has_unit: bool

    @property
    def is_null(self) -> bool:
        return self.file == NO_FILE or self.format == NULL_FORMAT


@dataclass(frozen=True)
class Header:
    """A header lists either signals or, for a multi-segment record, the name and frames of each segment."""

    path: Path
    frame_rate: float
    frames: int | None
    signals: tuple[SignalSpec, ...]
    segments: tuple[tuple[str, int], ...]
    comments: tuple[str, ...]
    start_time: datetime | None
    counter_rate: float  # of the ticks in which MIMIC-IV times its numerics
    counter_base: float

    @property
    def segment_paths(self) -> list[Path]:
        return [self.segment_path(name) for name, _ in self.segments if name != NO_FILE]

    def segment_path(self, name: str) -> Path:
        return self.path.with_name(name + HEADER_SUFFIX)


def header_path(path: str | Path) -> Path:
    """The header of a record that is named with or without its suffix."""
    path = Path(path).expanduser()
    return path if path.suffix.lower() == HEADER_SUFFIX else Path(f"{path}{HEADER_SUFFIX}")


def read_header(path: Path) -> Header:
    require_file(path, "header file")
    try:
        if path.stat().st_size > LARGEST_HEADER_BYTES:
            raise ValueError(f"the limit is {LARGEST_HEADER_BYTES} bytes, got {path.stat().st_size}")
        return _parse(path, decode(path.read_bytes()))
    except OSError as error:
        raise RecordError(f"{path}: cannot be read ({error.strerror})") from error
    except ValueError as error:
        raise RecordError(f"{path}: malformed header: {error}") from error


def listed_files(path: Path) -> tuple[list[str], list[str]]:
    """The names of the signal files, and of the segments' headers. There are none if the header cannot be read.

    An archive's headers are listed one after the other, so a plain one is not parsed beyond its files' names.
    """
    with suppress(OSError, RecordError, ValueError):
        if (stat := stat_of_file(path)) and stat.st_size <= LARGEST_HEADER_BYTES:
            lines = _lines(path.read_bytes().decode("latin-1"))[0]
            if lines and (record := PLAIN_RECORD_LINE.match(lines[0])):
                signals = [PLAIN_SIGNAL_LINE.match(line) for line in lines[1 : 1 + int(record["signals"])]]
                if all(signals):
                    return [signal["file"] for signal in filter(None, signals)], []
        header = read_header(path)
        return [signal.file for signal in header.signals], [segment.name for segment in header.segment_paths]
    return [], []


def header_listing(signal_file: Path) -> Path | None:
    """The header beside a signal file that lists it. Its name begins as the file's does: `a.hea` for `a_ecg.dat`."""
    for length in range(len(signal_file.stem), 0, -1):
        header = signal_file.with_name(signal_file.stem[:length] + HEADER_SUFFIX)
        with suppress(RecordError):
            if any(signal.file == signal_file.name for signal in read_header(header).signals):
                return header
    return None


def _lines(text: str) -> tuple[list[str], tuple[str, ...]]:
    """The lines that describe the record, and the comments."""
    lines = [line.strip() for line in re.split(r"[\r\n\x1a]+", text)]
    comments = tuple(line.strip(" \t#") for line in lines if line.startswith("#"))
    return [line for line in lines if line and not line.startswith("#")], comments


def _parse(path: Path, text: str) -> Header:
    lines, comments = _lines(text)
    if not lines:
        raise ValueError("it has no record line")
    # A record's name may hold spaces only where it is the name of the file.
    record = RECORD_LINE.fullmatch(lines[0].replace(path.stem, "name", 1)) if lines[0].startswith(path.stem) else None
    record = record or _match(RECORD_LINE, lines[0], "name, signals, rate and length in its first line")
    segments, signals, rate, counter, base, frames, start = record.groups()
    frame_rate = float(rate or DEFAULT_FRAME_RATE_HZ)
    if not 0 < frame_rate < math.inf:
        raise ValueError(f"the sampling rate must be positive, got {rate}")
    expected = int(segments or signals)
    body = lines[1 : 1 + expected]  # WFDB's header(5) says that further lines are not read
    if len(body) < expected:
        raise ValueError(f"it announces {expected} {'segments' if segments else 'signals'} and lists {len(body)}")
    return Header(
        path,
        frame_rate,
        frames=int(frames or 0) or None,
        signals=() if segments else _parse_signals(body, path),
        segments=tuple(_parse_segment(line, path) for line in body) if segments else (),
        comments=comments,
        start_time=_parse_start(start or ""),
        counter_rate=float(counter or 0) or frame_rate,
        counter_base=float(base or 0),
    )


def _parse_start(text: str) -> datetime | None:
    """The start date and time, or None if the header has only a time of day or a blanked-out date."""
    if not (found := START.match(text)):
        return None
    hours, minutes, seconds, day, month, year = (float(field or 0) for field in found.groups())
    try:
        return datetime(int(year), int(month), int(day)) + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    except (OverflowError, ValueError):
        return None


def _parse_signals(lines: list[str], header: Path) -> tuple[SignalSpec, ...]:
    signals = [_parse_signal(line, index, header) for index, line in enumerate(lines)]
    names = unique_names(signal.name for signal in signals)
    return tuple(replace(signal, name=name) for signal, name in zip(signals, names, strict=True))


def _parse_signal(line: str, index: int, header: Path) -> SignalSpec:
    storage = _match(SIGNAL_LINE, line, f"a file name and a format for signal {index}")
    calibration = _match(CALIBRATION, storage["rest"] or "0", f"gain(baseline)/unit for signal {index}")
    integers = [int(field) for field in calibration["integers"].split()]  # resolution, zero, initial value...
    zero = integers[1] if len(integers) > 1 else 0
    name = calibration["name"] or f"signal {index}"
    unit = calibration["unit"] or DEFAULT_UNIT
    is_pressure = named_kind(name) is Kind.ABP or says_pressure(name, unit)
    if is_pressure and not (calibration["unit"] and float(calibration["gain"])):
        unit = ""  # WFDB's default unit and gain are an ECG's
    signal = SignalSpec(
        name=name,
        unit=unit,
        file=_beside_header(storage["file"], header),
        format=int(storage["format"]),
        per_frame=int(storage["per_frame"] or 1),
        skew=int(storage["skew"] or 0),
        offset=int(storage["offset"] or 0),
        gain=float(calibration["gain"]) or DEFAULT_GAIN,
        baseline=int(calibration["baseline"] or zero),
        initial=integers[2] if len(integers) > 2 else zero,
        has_unit=bool(unit and calibration["unit"]),
    )
    if signal.per_frame < 1 or not math.isfinite(signal.gain):
        raise ValueError(f"expected a finite gain and at least one sample a frame for signal {index}")
    return signal


def _parse_segment(line: str, header: Path) -> tuple[str, int]:
    fields = _match(SEGMENT_LINE, line, "a segment's name and length")
    return _beside_header(fields["name"], header, HEADER_SUFFIX), int(fields["frames"])


def _match(pattern: re.Pattern[str], line: str, expected: str) -> re.Match[str]:
    if match := pattern.fullmatch(line):
        return match
    raise ValueError(f"expected {expected}")  # the line is not quoted, since it may be a comment that lost its #


def _beside_header(name: str, header: Path, suffix: str = "") -> str:
    """The file's name without a folder, which some writers include. It is refused if it points to some other file."""
    *folders, file_name = re.split(r"[/\\]", name)
    if folders:
        beside = header.parent / f"{file_name}{suffix}"
        as_written = header.parent / f"{name}{suffix}"
        if ".." in folders or not beside.is_file() or (as_written.exists() and not as_written.samefile(beside)):
            raise ValueError(f"files must lie in the header's own folder, and {file_name!r:.80} does not")
    return file_name
