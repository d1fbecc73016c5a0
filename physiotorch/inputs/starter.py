"""A layout file that says what was guessed, for a user to correct."""

import csv
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import yaml

from physiotorch.inputs.overview import Overview, Refusal, grouped
from physiotorch.records.layout import FORMAT_VERSION, Settings
from physiotorch.records.notes import IGNORED
from physiotorch.records.reading import SUFFIX
from physiotorch.records.tables.reading import column_names

INTRODUCTION = """\
# A layout for physiotorch. Correct what is wrong, and give this file to any command as --layout FILE.
# A group applies to the files that have all of its columns. These settings may stand in a group, or at the top for all:
#   fs: 125                                                   # for files without a clock
#   time: {column: Time, format: "%d/%m/%y %H:%M:%S", zone: Europe/Berlin}   # or a format of s, ms, min, days or unix
#   channels: {P1: {kind: abp, unit: kPa}, "110": {name: ABPMean}}           # ecg, abp, pressure, ppg, numeric, other
#   channels: {ART: {scale: 100, offset: 0, unit: mmHg}}                     # for values in volts or counts
#   ignore: [Trigger, "ECG_*_Peaks"]
#   missing: [zeroing, "-9999"]
#   decimal: ","
#   one_recording: true                                       # for one patient's channels that are taken for several
#   long: {variable: variableid, value: value, unit: uom}
"""


def starter_layout(understood: Sequence[Overview], refused: Sequence[Refusal], given: Settings) -> str:
    """The `given` layout as YAML, with a group added for each set of columns. A refused table gets only its columns."""
    files_by_columns: dict[tuple[str, ...], list[Overview]] = {}
    for group in grouped(understood):
        for file in group:
            files_by_columns.setdefault(tuple(file.notes.columns), []).append(file)
    groups = {columns: _group(files) for columns, files in files_by_columns.items()}
    for file in refused:
        suffix = SUFFIX.search(file.found.path.name)
        with suppress(ValueError, OSError, csv.Error):
            if suffix and suffix["table"]:
                groups.setdefault(tuple(column_names(file.found.path)), {})

    written = [{"columns": list(columns)} | settings for columns, settings in groups.items()]
    layout = given | {"version": FORMAT_VERSION, "groups": [*given.get("groups", []), *written]}
    return INTRODUCTION + yaml.safe_dump(
        layout, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120
    )


def _group(files: Sequence[Overview]) -> dict[str, Any]:
    """The settings that all `files` share. The same column may be a lead in one file and unplugged in the next."""
    settings, *others = map(_settings, files)
    for other in others:
        settings = _in_common(settings, other)
    return settings


def _settings(file: Overview) -> dict[str, Any]:
    notes = file.notes
    stated = notes.stated
    channels = {}
    for channel in file.channels:
        original = notes.original_names[channel.name]
        name = "" if channel.name == original else channel.name
        corrected = stated.channel(original)
        kind = (channel.guess and channel.guess.replaces) or channel.kind  # which it has once its unit is corrected
        described = {"kind": str(kind), "unit": channel.unit, "name": name, "fs": corrected.fs}
        described |= {"scale": None if corrected.scale == 1 else corrected.scale, "offset": corrected.offset}
        channels[original] = {key: value for key, value in described.items() if value}
    time = {"format": stated.time.format, "zone": str(stated.time.zone or "")}
    settings = notes.guessed | {
        "time": notes.guessed.get("time", {}) | {key: value for key, value in time.items() if value},
        "fs": stated.fs,
        "decimal": stated.decimal,
        "one_recording": stated.one_recording,
        "missing": list(stated.missing),
        "ignore": [name for name, reason in notes.skipped.items() if reason == IGNORED],
        "channels": channels,
    }
    return {key: value for key, value in settings.items() if value}


def _in_common(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    common = {}
    for key in (key for key in first if key in second):
        if isinstance(first[key], dict):
            common[key] = _in_common(first[key], second[key])
        elif first[key] == second[key]:
            common[key] = first[key]
    return common
