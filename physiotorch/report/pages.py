"""Self-contained HTML: a page for each record, and an index."""

import base64
import io
import re
from collections.abc import Iterator, Sequence
from datetime import UTC
from itertools import filterfalse
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import numpy as np

from physiotorch._version import __version__
from physiotorch.alarms.network import MISS_COST, THRESHOLD
from physiotorch.analysis import Analysis
from physiotorch.beats import BEAT_TYPES
from physiotorch.beats.result import fine_types
from physiotorch.files import atomically, without_paths
from physiotorch.forecast import Forecast
from physiotorch.plotting import channel_colors
from physiotorch.records import Found, Kind, Source
from physiotorch.records.record import outline
from physiotorch.records.units import unit_factor
from physiotorch.records.wfdb.annotations import BeatAnnotations
from physiotorch.report import overlays
from physiotorch.report.traces import Detail, Tile, packed
from physiotorch.report.trend_rows import rolling_rows, trend_rows

INDEX_PAGE = "index.html"
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("physiotorch.report"),
    autoescape=True,
    trim_blocks=True,
    undefined=jinja2.StrictUndefined,
)
TEMPLATES.filters["figure"] = lambda value, form: "\u2013" if value is None or value != value else format(value, form)
EXPERTS_VERDICT = re.compile(r"(true|false) alarm", re.IGNORECASE)
DRAWN_TYPES = (*BEAT_TYPES, "supraventricular")
LISTED_EPISODES = 20  # the longest


class Findings(NamedTuple):
    analysis: Analysis
    forecast: Forecast | str | None  # or why there is none, where there could have been one
    rolling: Sequence[Forecast]  # of one window each
    alarms: Sequence[dict[str, Any]]  # as the rows of alarms.csv
    reference: BeatAnnotations | str | None  # the beats of the record's annotation file, or why it cannot be read


def page_name(record: str) -> str:
    return f"{record}.record.html" if f"{record}.html".casefold() == INDEX_PAGE else f"{record}.html"


def write_page(
    out: Path, found: Found, source: Source, findings: Findings, tiles: Sequence[Sequence[Tile]], with_comments: bool
) -> None:
    """`tiles` has a row for each span."""
    name = found.name
    beats = findings.analysis.beats
    detail = Detail.of(source)
    channels = outline(source).channels
    colors = channel_colors(channels)
    start_time = beats.start_time
    types = fine_types(beats)
    episodes = beats.episodes()
    episodes["length_s"] = episodes.end_s - episodes.start_s
    data = {
        "start": source.start_s,
        "end": source.end_s,
        "clock": start_time and start_time.replace(tzinfo=UTC).timestamp(),  # as the wall's clock read
        "alarms": [row["alarm_time_s"] for row in findings.alarms if row["status"] == "ok"],
        "traces": list(_traces(source, detail, findings, tiles)),
        "weight_colors": [colors[name] for name in beats.channels],
        "reference": _reference(findings.reference),
        "beats": packed(beats.time_s.numpy(), "<f8"),
        "types": packed((types[:, None] == DRAWN_TYPES).argmax(1), "u1"),
        "rates": packed(60 / beats.to_pandas()["interval_s"].to_numpy(), "<f4"),
        "shares": packed(np.rint(255 * np.c_[beats.confidence.numpy(), beats.weights.numpy()]), "u1"),
        "episodes": episodes[["rhythm", "start_s", "end_s"]].to_numpy().tolist(),
        "trends": [
            *trend_rows(findings.analysis.trends, source.end_s, colors),
            *rolling_rows(findings.rolling, colors),
        ],
    }
    values = {
        "index": "../" * name.count("/") + INDEX_PAGE,
        "comments": list(filterfalse(EXPERTS_VERDICT.fullmatch, source.comments)) if with_comments else [],
        "without_paths": lambda message: without_paths(message, [found.path.parent]),
        "experts_verdict": next(filter(EXPERTS_VERDICT.fullmatch, source.comments), None),
        "counts": {beat_type: int((types == beat_type).sum()) for beat_type in DRAWN_TYPES[1:]},
        "episodes": episodes,
        "fibrillation_s": float(episodes.length_s[episodes.rhythm == "VF"].sum()),
        "listed_episodes": LISTED_EPISODES,
        "overlays": overlays.overlays(source, beats, findings.analysis.usable),
        "colors": colors,
        "beats": beats,
        "quality": findings.analysis.quality,
        "overlay_size": (overlays.WIDTH, overlays.HEIGHT),
        "fan": _fan(findings.forecast),
        "every": detail.every,
        "left_out": [channel.name for channel in channels if channel.name not in detail.names],
        "threshold": THRESHOLD,
        "miss_cost": MISS_COST,
    }
    _write(out / page_name(name), "record.html", name=name, source=source, data=data, **findings._asdict(), **values)


def write_index(out: Path, rows: Sequence[dict[str, Any]]) -> None:
    """From the rows of the summary, worst first: failures, and then by the lower of the usable and the good share."""

    def usable_share(row: dict[str, Any]) -> float:
        return -1 if row["status"] != "ok" else float(np.fmin(row["usable_share"], row["good_share"]))

    listed = [row | {"link": quote(page_name(row["record"]), errors="surrogateescape")} for row in rows]
    _write(out / INDEX_PAGE, "index.html", name="Records, worst first", rows=sorted(listed, key=usable_share))


def _traces(source: Source, detail: Detail, findings: Findings, tiles: Sequence[Sequence[Tile]]) -> Iterator[object]:
    channels = outline(source)
    colors = channel_colors(channels.channels)
    usable = dict(zip(findings.analysis.beats.channels, findings.analysis.usable, strict=True))
    for name, column in zip(detail.names, zip(*tiles, strict=True), strict=True):
        channel = channels[name]
        yield {
            "name": name,
            "unit": channel.unit,
            "color": colors[name],
            "is_ecg": channel.kind is Kind.ECG,
            "millivolt": unit_factor("mV", channel.unit),  # in the channel's unit, if that is a voltage
            "about": f"{channel.kind}, {channel.fs:.4g} Hz",
            "outline": packed(np.concatenate([tile.outline for tile in column]) - [source.start_s, 0, 0], "<f4"),
            "tiles": [tile.samples for tile in column if tile.samples],
            "usable": packed(usable.get(name, np.empty(0)), "u1"),
        }


def _reference(marks: BeatAnnotations | str | None) -> object:
    if not isinstance(marks, BeatAnnotations):
        return None
    return {"times": packed(marks.time_s, "<f8"), "symbols": "".join(marks.symbols)}


def _fan(forecast: Forecast | str | None) -> str | None:
    if not isinstance(forecast, Forecast) or forecast.is_empty:
        return None
    png = io.BytesIO()
    forecast.plot().savefig(png, format="png", dpi=160)
    return base64.b64encode(png.getvalue()).decode()


def _write(path: Path, template: str, **values: Any) -> None:
    with atomically(path) as partial:
        page = TEMPLATES.get_template(template).stream(version=__version__, **values)
        page.dump(str(partial), "utf-8", errors="backslashreplace")
