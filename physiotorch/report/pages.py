"""Self-contained HTML: a page for each record, and an index."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import numpy as np

from physiotorch._version import __version__
from physiotorch.alarms import Judgement
from physiotorch.beats import Beats
from physiotorch.files import atomically
from physiotorch.forecast import Forecast
from physiotorch.quality import Quality
from physiotorch.quality.features import WINDOW_S
from physiotorch.records import Source
from physiotorch.records.record import outline
from physiotorch.report.traces import Detail, Tile, packed

INDEX_PAGE = "index.html"
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("physiotorch.report"),
    autoescape=True,
    trim_blocks=True,
    undefined=jinja2.StrictUndefined,
)
TEMPLATES.filters["figure"] = lambda value, form: "\u2013" if value is None or value != value else format(value, form)


class Findings(NamedTuple):
    beats: Beats
    quality: Quality
    forecast: Forecast | str | None  # or why there is none, where there could have been one
    judgement: Judgement | str | None


def page_name(record: str) -> str:
    return f"{record}.record.html" if f"{record}.html".casefold() == INDEX_PAGE else f"{record}.html"


def write_page(out: Path, name: str, source: Source, findings: Findings, tiles: Sequence[Sequence[Tile]]) -> None:
    """`tiles` has a row for each span."""
    (beats, quality, forecast, judgement), detail, channels = findings, Detail.of(source), outline(source)
    p_good = dict(zip(quality.channels, quality.p_good.numpy(), strict=True))
    traces = [
        {
            "name": own,
            "unit": channels[own].unit,
            "outline": packed(np.concatenate([tile.outline for tile in column]), "<f4"),
            "tiles": [tile.samples for tile in column if tile.samples],
            "good": packed(p_good.get(own, np.empty(0)), "<f4"),
        }
        for own, column in zip(detail.names, zip(*tiles, strict=True), strict=True)
    ]
    data = {
        "start": source.start_s,
        "end": source.end_s,
        "window": WINDOW_S,
        "alarm": judgement.alarm_time_s if isinstance(judgement, Judgement) else None,
        "traces": traces,
        "weighed": beats.channels,
        "beats": packed(beats.time_s.numpy(), "<f8"),
        "rates": packed(60 / beats.to_pandas()["interval_s"].to_numpy(), "<f4"),
        "shares": packed(np.rint(255 * np.c_[beats.confidence.numpy(), beats.weights.numpy()]), "u1"),
    }
    shown = {"fan": _picture(forecast) if isinstance(forecast, Forecast) else None, "every": detail.every}
    left_out = [channel.name for channel in channels.channels if channel.name not in detail.names]
    links = {"index": "../" * name.count("/") + INDEX_PAGE, "left_out": left_out}
    _write(
        out / page_name(name),
        "record.html",
        name=name,
        source=source,
        data=data,
        **findings._asdict(),
        **shown,
        **links,
    )


def write_index(out: Path, rows: Sequence[dict[str, Any]]) -> None:
    """From the rows of the summary, worst first: failures, and then by the lower of the usable and the good share."""

    def soundness(row: dict[str, Any]) -> float:
        return -1 if row["status"] != "ok" else float(np.fmin(row["usable_share"], row["good_share"]))

    listed = [row | {"link": quote(page_name(row["record"]), errors="surrogateescape")} for row in rows]
    _write(out / INDEX_PAGE, "index.html", name="Records, worst first", rows=sorted(listed, key=soundness))


def _picture(forecast: Forecast) -> str:
    forecast.plot().savefig(png := io.BytesIO(), format="png", dpi=160)
    return base64.b64encode(png.getvalue()).decode()


def _write(path: Path, template: str, **values: Any) -> None:
    with atomically(path) as partial:
        page = TEMPLATES.get_template(template).stream(version=__version__, **values)
        page.dump(str(partial), "utf-8", errors="backslashreplace")
