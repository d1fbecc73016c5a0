"""Layouts: what a user states about files, in place of the readers' guesses. See docs/layouts.md for the format."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import yaml

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.kinds import Kind
from physiotorch.records.text import decode
from physiotorch.records.times.numeric import NUMERIC_FORMATS, unit_of_time
from physiotorch.records.times.zones import read_zone
from physiotorch.records.units import is_called

FORMAT_VERSION = 1  # of layout files; a file with another version is refused
COMMON_KEYS = ("fs", "decimal", "missing", "time", "long", "channels", "ignore", "one_recording")
TOP_KEYS = ("version", "separator", *COMMON_KEYS, "groups")
GROUP_KEYS = ("columns", "files", *COMMON_KEYS)
ONE_RECORDING_REMEDY = "If the file is one recording of one patient as it stands, state one_recording: true in a layout"

Settings: TypeAlias = dict[str, Any]  # a layout as plain strings, lists and dicts, as manifests store it
GivenLayout: TypeAlias = str | Path | Mapping[str, Any] | None


class ChannelLayout(NamedTuple):
    kind: Kind | None = None
    unit: str | None = None
    name: str = ""
    fs: float | None = None  # for an array, or a variable of a long table
    scale: float = 1.0  # a sample is the stored value times the scale, plus the offset
    offset: float = 0.0

    @property
    def calibrates(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def calibrated(self, stored: Any) -> Any:
        """The samples of an array or a tensor in the channel's unit. Without a calibration, they are not copied."""
        return stored * self.scale + self.offset if self.calibrates else stored


class TimeLayout(NamedTuple):
    columns: Sequence[str] = ()  # several are joined with spaces, as a date and a time of day are
    format: str = ""
    zone: tzinfo | None = None

    @property
    def pattern(self) -> str:
        """The format, if it is one for `strptime` and not a unit."""
        return self.format if "%" in self.format else ""


class LongLayout(NamedTuple):
    """The columns of a table that has a row for each value of each channel."""

    variable: str
    value: str
    unit: str = ""


@dataclass(frozen=True)
class Layout:
    """What is stated about one file."""

    fs: float | None = None
    decimal: str = ""
    missing: Sequence[str] = ()
    time: TimeLayout = field(default_factory=TimeLayout)
    long: LongLayout | None = None
    channels: Mapping[str, ChannelLayout] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    one_recording: bool = False  # the user's word that the channels are simultaneous, and of one patient

    @classmethod
    def of_file(cls, settings: Settings, path: Path, columns: Sequence[str]) -> "Layout":
        """The top level of `settings`, overruled by the group that fits the file most closely."""
        groups = [group for group in settings.get("groups", ()) if _fits(group, path, columns)]
        if not groups:
            return _parse(settings)
        # A group that names files wins, then the one with the most columns, then the last.
        group = max(reversed(groups), key=lambda group: ("files" in group, len(_listed(group.get("columns")))))
        merged = settings | group
        for key in ("time", "channels"):
            merged[key] = settings.get(key, {}) | group.get(key, {})
        for key in ("missing", "ignore"):
            merged[key] = _listed(settings.get(key)) + _listed(group.get(key))
        return _parse(merged)

    def channel(self, name: str) -> ChannelLayout:
        stated = (channel for given, channel in self.channels.items() if is_called(name, given))
        return self.channels.get(name) or next(stated, ChannelLayout())

    def without_missing(self, values: np.ndarray) -> np.ndarray:
        """With NaN in place of the numbers that stand for a missing value."""
        markers = [float(text) for text in self.missing if re.fullmatch(r"[-+]?\d+(\.\d*)?", text)]
        return np.where(np.isin(values, markers), np.nan, values) if markers else values

    def ignores(self, name: str) -> bool:
        return any(is_called(name, given) or fnmatchcase(name, given) for given in self.ignore)


def load_layout(given: GivenLayout) -> Settings:
    """Load and validate a layout from a file or a mapping. None gives empty settings."""
    if given is None:
        return {}
    where = "layout" if isinstance(given, Mapping) else given
    if not isinstance(given, Mapping):
        require_file(Path(given).expanduser(), "layout file")
    try:
        settings = _as_text(given if isinstance(given, Mapping) else _read_yaml(Path(given).expanduser()))
        _check(settings)
    except (ValueError, OSError, RecursionError, yaml.YAMLError) as error:
        raise RecordError(f"{where}: {' '.join(str(error).split())}") from None
    return settings


def named_channels(settings: Settings) -> set[str]:
    """The described channels that a file may lack. One among its group's `columns` is there if the group applies."""
    sections = (settings, *settings.get("groups", ()))
    by_section = (set(section.get("channels", {})) - set(_listed(section.get("columns"))) for section in sections)
    return set().union(*by_section)


def place_of(given: str, names: Sequence[str], role: str) -> int:
    """The index of the column that a layout names. `role` is the layout's key, for the error message."""
    places = [names.index(given)] if given in names else [j for j, name in enumerate(names) if is_called(name, given)]
    if not places:
        raise ValueError(f"the layout's {role} is {given!r}, but the columns are {', '.join(names)}")
    return places[0]


def _read_yaml(path: Path) -> Any:
    """Load YAML with every value as a string. Otherwise a channel named NO would be False, and 010 would be 8."""
    text = decode(path.read_bytes())
    if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
        raise ValueError("a word that begins with * must stand in quotes")
    return yaml.load(text, yaml.BaseLoader) or {}


def _as_text(value: Any) -> Any:
    """Convert all scalars to strings, and drop the keys that have no value."""
    if isinstance(value, Mapping):
        return {str(key): _as_text(item) for key, item in value.items() if item not in (None, "", "null")}
    return [_as_text(item) for item in value] if isinstance(value, list | tuple) else str(value)


def _check(settings: Any) -> None:
    version = _text(_section(settings, "the layout").get("version", str(FORMAT_VERSION)), "version")
    if version != str(FORMAT_VERSION):
        raise ValueError(f"this release reads version {FORMAT_VERSION} of layouts, got {version}; upgrade physiotorch")
    _parse(_section(settings, "the layout", TOP_KEYS))
    if len(_text(settings.get("separator", " "), "separator")) != 1:
        raise ValueError(f'separator must be one character, such as ";" or "\\t", got {settings["separator"]!r}')
    if not isinstance(groups := settings.get("groups", []), list):
        raise ValueError("groups must be a list, in which each entry begins with a dash")
    for group in groups:
        _parse(_section(group, "a group", GROUP_KEYS))
        if not _listed(group.get("columns")) + _listed(group.get("files")):
            raise ValueError("a group needs columns or files, to tell which files it is for")


def _fits(group: Settings, path: Path, columns: Sequence[str]) -> bool:
    has_columns = all(any(is_called(name, given) for name in columns) for given in _listed(group.get("columns")))
    patterns = _listed(group.get("files")) or ["*"]
    return has_columns and any(path.absolute().match(pattern) for pattern in patterns)


def _parse(settings: Settings) -> Layout:
    decimal = _text(settings.get("decimal", ""), "decimal")
    if decimal not in ("", ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}')
    one_recording = _text(settings.get("one_recording", "false"), "one_recording").lower()
    if one_recording not in ("true", "false"):
        raise ValueError(f"one_recording must be true or false, got {one_recording!r}")
    channels = _section(settings.get("channels", {}), "channels")
    return Layout(
        fs=_rate(settings.get("fs"), "fs"),
        decimal=decimal,
        missing=_listed(settings.get("missing")),
        time=_time(settings.get("time", {})),
        long=_long(settings["long"]) if "long" in settings else None,
        channels={name: _channel(name, stated) for name, stated in channels.items()},
        ignore=_listed(settings.get("ignore")),
        one_recording=one_recording == "true",
    )


def _time(stated: Any) -> TimeLayout:
    stated = _section(stated, "time", ("column", "format", "zone"))
    form = _text(stated.get("format", ""), "time.format")
    if form and "%" not in form and form not in NUMERIC_FORMATS and unit_of_time(form) is None:
        raise ValueError(
            f'time.format must be a pattern such as "%d/%m/%y %H:%M:%S", a unit such as s, ms or min, '
            f"or one of {', '.join(NUMERIC_FORMATS)}, got {form!r}"
        )
    directives = re.findall(r"%\W?(\w)", form)
    if len(set(directives)) < len(directives):
        raise ValueError(f"time.format must have each field only once, got {form!r}")
    zone = read_zone(_text(stated["zone"], "time.zone")) if "zone" in stated else None
    return TimeLayout(_listed(stated.get("column")), form, zone)


def _long(stated: Any) -> LongLayout:
    stated = _section(stated, "long", LongLayout._fields)
    if not {"variable", "value"} <= set(stated):
        raise ValueError("long must name the columns variable and value")
    return LongLayout(**{key: _text(column, f"long.{key}") for key, column in stated.items()})


def _channel(name: str, stated: Any) -> ChannelLayout:
    where = f"channels.{name}"
    stated = _section({"kind": stated} if isinstance(stated, str) else stated, where, ChannelLayout._fields)
    texts = {key: _text(value, f"{where}.{key}") for key, value in stated.items()}
    kind = texts.get("kind", "").lower()
    if kind and kind not in list(Kind):
        raise ValueError(f"{where}.kind must be one of {', '.join(Kind)}, got {kind!r}")
    fs = _rate(texts.get("fs"), f"{where}.fs")
    scale = _number(texts.get("scale", "1"), f"{where}.scale")
    offset = _number(texts.get("offset", "0"), f"{where}.offset")
    return ChannelLayout(Kind(kind) if kind else None, texts.get("unit"), texts.get("name", ""), fs, scale, offset)


def _section(value: Any, where: str, keys: Sequence[str] = ()) -> Settings:
    if not isinstance(value, dict):
        raise ValueError(f"{where} must consist of keys and values, got {value!r:.60}")
    if keys and (unknown := [key for key in value if key not in keys]):
        raise ValueError(f"the keys of {where} are {', '.join(keys)}, got {unknown[0]!r}")
    return value


def _text(value: Any, where: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{where} must be a single value, got {value!r:.60}")
    return value


def _listed(value: Any) -> list[str]:
    """A single word counts as a list of one."""
    if value is None:
        return []
    items = value if isinstance(value, list) else [value]
    return [_text(item, "an entry of a list") for item in items]


def _rate(text: Any, where: str) -> float | None:
    if text is None:
        return None
    fs = _as_float(text)
    if not 0 < fs < math.inf:
        raise ValueError(f"{where} must be a positive number of hertz, got {text!r:.60}")
    return fs


def _number(text: str, where: str) -> float:
    number = _as_float(text)
    if not math.isfinite(number):
        raise ValueError(f"{where} must be a number such as 0.25, got {text!r:.60}")
    return number


def _as_float(text: Any) -> float:
    try:
        return float(text)
    except (TypeError, ValueError):
        return math.nan
