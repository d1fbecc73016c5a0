"""The tables of an output folder."""

from physiotorch.results.reading import Results, read_results

__all__ = ["Results", "read_results"]
