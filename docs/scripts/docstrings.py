"""A Griffe extension that adapts the docstrings to the API reference."""

import re
from typing import Any

from griffe import Class, Extension, Object

SEVERAL_NAMES = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)  # such as "x, y:" under Args


class Tidy(Extension):
    def on_object(self, *, obj: Object, **_: Any) -> None:
        """Keep names that share a description together. Griffe would take the second name for a type."""
        if obj.docstring:
            obj.docstring.value = SEVERAL_NAMES.sub(_without_breaks, obj.docstring.value)

    def on_class(self, *, cls: Class, **_: Any) -> None:
        """Leave the factories of a dataclass's defaults out of its signature."""
        if "dataclass" in cls.labels:
            for parameter in cls.parameters:
                if "lambda" in str(parameter.default):
                    parameter.default = "..."


def _without_breaks(names: re.Match[str]) -> str:
    return names[0].replace(", ", ",\N{NO-BREAK SPACE}")
