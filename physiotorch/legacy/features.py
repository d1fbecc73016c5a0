"""Rows in the feature cache of release 0.2.0, whose names do not say what they were made from."""

from typing import Any

from physiotorch.files import digest

# The features whose cached rows are still valid: they need no model, and have not been corrected since.
FORECAST = ("mean", "sd", "kurtosis", "skew", "trend", "velocity", "acceleration", "latest", "late", "lowest")
PUBLISHED_ALARMS = ("arima1", "arima2", "arima3", "arima4", "single_column", "column", "row", "window50", "window100")
RECIPES = ({"features": FORECAST}, {"features": PUBLISHED_ALARMS})


def earlier_key(recipe: dict[str, Any], settings: str, record: str) -> str | None:
    """The key under which that release cached a record's rows, unless they are stale."""
    return digest(2, "0.1.0", settings, record) if recipe in RECIPES else None
