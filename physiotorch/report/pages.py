"""Self-contained HTML: a page for each record, and an index."""

import base64
import io
import re
from collections.abc import Iterator, Sequence
from datetime import UTC
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import numpy as np
import pandas as pd

from physiotorch._version import __version__
from physiotorch.alarms.network import MISS_COST, THRESHOLD
from physiotorch.analysis import Analysis
from physiotorch.beats import BEAT_TYPES
from physiotorch.beats.result import fine_types
from physiotorch.files import atomically
from physiotorch.forecast import Forecast
from physiotorch.records import Source
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import outline
from physiotorch.report import overlays
from physiotorch.report.traces import Detail, Tile, packed

INDEX_PAGE = "index.html"
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("physiotorch.report"),
    autoescape=True,
    trim_blocks=True,
    undefined=jinja2.StrictUndefined,
)
TEMPLATES.filters["figure"] = lambda value, form: "\u2013" if value is None or value != value else format(value, form)
EXPERTS_VERDICT = re.compile(r"(true|false) alarm", re.IGNORECASE)
TREND_ROWS = {
    ("heart rate", "/min"): "heart_rate",
    ("SDNN, RMSSD", "ms"): "(sdnn|rmssd)_ms",
    ("ectopic beats", "/min"): "(supra)?ventricular_beats",
    ("share of AF", ""): "af_share",
    ("pressures", "mmHg"): "(systolic|mean|diastolic)_.*",
    ("arrival time", "s"): "arrival_s_.*",
    ("usable share", ""): "usable_.*",
}
DRAWN_TYPES = (*BEAT_TYPES, "supraventricular")
LISTED_EPISODES = 20  # the longest


class Findings(NamedTuple):
    analysis: Analysis
    usable: np.ndarray  # (channel, second)
    forecast: Forecast | str | None  # or why there is none, where there could have been one
    rolling: Sequence[Forecast]  # of one window each
    alarms: Sequence[dict[str, Any]]  # as the rows of alarms.csv


def page_name(record: str) -> str:
    return f"{record}.record.html" if f"{record}.html".casefold() == INDEX_PAGE else f"{record}.html"


def write_page(out: Path, name: str, source: Source, findings: Findings, tiles: Sequence[Sequence[Tile]]) -> None:
    """`tiles` has a row for each span."""
    beats, detail, channels = findings.analysis.beats, Detail.of(source), outline(source).channels
    start_time = beats.start_time
    types = fine_types(beats)
    episodes = beats.episodes()
    data = {
        "start": source.start_s,
        "end": source.end_s,
        "clock": start_time and start_time.replace(tzinfo=UTC).timestamp(),  # as the wall's clock read
        "alarms": [row["alarm_time_s"] for row in findings.alarms if row["status"] == "ok"],
        "traces": list(_traces(source, detail, findings, tiles)),
        "weighed": beats.channels,
        "beats": packed(beats.time_s.numpy(), "<f8"),
        "types": packed((types[:, None] == DRAWN_TYPES).argmax(1), "u1"),
        "rates": packed(60 / beats.to_pandas()["interval_s"].to_numpy(), "<f4"),
        "shares": packed(np.rint(255 * np.c_[beats.confidence.numpy(), beats.weights.numpy()]), "u1"),
        "episodes": episodes[["rhythm", "start_s", "end_s"]].to_numpy().tolist(),
        "trends": [*_trend_rows(findings.analysis.trends, source.end_s), *_rolling_rows(findings.rolling)],
    }
    values = {
        "index": "../" * name.count("/") + INDEX_PAGE,
        "comments": [own for own in source.comments if not EXPERTS_VERDICT.fullmatch(own)],
        "experts_verdict": next(filter(EXPERTS_VERDICT.fullmatch, source.comments), None),
        "counts": {own: int((types == own).sum()) for own in DRAWN_TYPES[1:]},
        "episodes": episodes.assign(length_s=episodes.end_s - episodes.start_s),
        "listed_episodes": LISTED_EPISODES,
        "overlays": overlays.overlays(source, beats, findings.usable),
        "beats": beats,
        "quality": findings.analysis.quality,
        "overlay_size": (overlays.WIDTH, overlays.HEIGHT),
        "fan": _picture(findings.forecast) if isinstance(findings.forecast, Forecast) else None,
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
    usable = dict(zip(findings.analysis.beats.channels, findings.usable, strict=True))
    for name, column in zip(detail.names, zip(*tiles, strict=True), strict=True):
        channel = channels[name]
        yield {
            "name": name,
            "unit": channel.unit,
            "about": f"{channel.kind}, {channel.fs:.4g} Hz",
            "outline": packed(np.concatenate([tile.outline for tile in column]) - [source.start_s, 0, 0], "<f4"),
            "tiles": [tile.samples for tile in column if tile.samples],
            "usable": packed(usable.get(name, np.empty(0)), "u1"),
        }


def _trend_rows(trends: pd.DataFrame, end_s: float) -> Iterator[object]:
    length_s = (end_s - trends.start_s).clip(upper=MINUTE_S)
    middle_s = trends.start_s + length_s / 2
    # The count of a minute that is cut short, or of which nothing can be read, would pass for a low rate.
    countable = (length_s.round() == MINUTE_S) & trends.heart_rate.notna()
    trends = trends.assign(**trends.filter(like="ventricular_beats").where(countable, axis=0))
    if not trends.af_share.any():
        trends = trends.drop(columns="af_share")
    for (name, unit), pattern in TREND_ROWS.items() if len(trends) > 2 and trends.beats.any() else ():
        columns = [own for own in trends if re.fullmatch(pattern, str(own), re.DOTALL) and trends[own].count() > 1]
        if columns:
            yield {"name": name, "unit": unit, "curves": [_curve(str(own), middle_s, trends[own]) for own in columns]}


def _rolling_rows(steps: Sequence[Forecast]) -> Iterator[object]:
    if not steps:
        return
    origin_s, (start_min, end_min) = np.array([step.origin_s for step in steps]), (steps[0].start_min, steps[0].end_min)
    ahead_s = origin_s + 30 * float(start_min + end_min)
    fields = {name: [float(getattr(step, name)) for step in steps] for name in ("map_mmhg", "low_mmhg", "high_mmhg")}
    curves = [
        _curve("measured", origin_s - 30 * steps[0].unit_min, [float(step.history_mmhg[-1]) for step in steps]),
        _curve(f"forecast {float(start_min):g} to {float(end_min):g} min before", ahead_s, fields["map_mmhg"]),
        *(_curve("", ahead_s, fields[name]) | {"faint": True} for name in ("low_mmhg", "high_mmhg")),
    ]
    yield {"name": "rolling forecast", "unit": "mmHg", "curves": curves}


def _curve(name: str, time_s: Any, values: Any) -> dict[str, Any]:
    return {"name": name, "points": packed(np.c_[time_s, values], "<f8")}


def _picture(forecast: Forecast) -> str:
    forecast.plot().savefig(png := io.BytesIO(), format="png", dpi=160)
    return base64.b64encode(png.getvalue()).decode()


def _write(path: Path, template: str, **values: Any) -> None:
    with atomically(path) as partial:
        page = TEMPLATES.get_template(template).stream(version=__version__, **values)
        page.dump(str(partial), "utf-8", errors="backslashreplace")
