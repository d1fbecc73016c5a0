"""A table's file as blocks of cells: a Parquet file, or the rows of a text without header, padding and footer."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, pairwise, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet

from physiotorch.records import limits
from physiotorch.records.errors import RecordError
from physiotorch.records.kinds import words_of
from physiotorch.records.layout import ONE_RECORDING_REMEDY, Layout
from physiotorch.records.notes import ReadRequest
from physiotorch.records.tables.cells import QUOTES, is_number, parse_number, split_rows, text_blocks
from physiotorch.records.tables.structure import (
    MOST_MATRIX_CHANNELS,
    SEPARATORS,
    Structure,
    is_time,
    is_value,
    names_and_units,
    structure_of,
)
from physiotorch.records.tables.table import LOOKED_AT
from physiotorch.records.text import MISSING

PADDING_ROWS = 10  # up to this many empty rows at either end are padding; more are missing samples
FOOTER_ROWS = 20  # the last rows, which are searched for a footer
COMPARED_ROWS = 200  # a last cell is compared with this many rows above it, to see whether it was cut off
CELL_BYTES = 8  # a float64, to estimate a table's size in memory before it is read
# A table with few rows and many columns has a row for each channel.
MOST_ROW_CHANNELS = 32  # the most rows of such a table
LEAST_ROW_SAMPLES = 200  # the fewest separators in each of its rows


def open_table(request: ReadRequest, remarks: list[str]) -> tuple[Iterator[pd.DataFrame], Structure, Layout]:
    """The file's blocks of cells, its structure, and its layout. Warnings are added to `remarks` as blocks are read."""
    if is_parquet(request.path):
        cells, structure = _parquet_cells(request.path)
        return iter([cells]), structure, _layout_of(request, structure)
    texts = text_blocks(request.path)
    first = next(texts)
    if first.strip().count("\n") < MOST_ROW_CHANNELS:
        first = _upright("".join([first, *texts]))
    structure = structure_of(first, request.settings.get("separator", ""))
    layout = _layout_of(request, structure)
    return _ahead(_text_cells(chain([first], texts), structure, layout.missing, remarks)), structure, layout


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def _layout_of(request: ReadRequest, structure: Structure) -> Layout:
    """Refuses a table with a window in each row. Its many columns differ only in their numbers, or have no names."""
    layout = request.layout(structure.labels)
    count = max(Counter(map(words_of, structure.names)).values(), default=0)
    if count > limits.MOST_CHANNELS or (count > MOST_MATRIX_CHANNELS and not layout.one_recording):
        raise ValueError(
            f"it has {count} numbered columns, so each row seems to be a window or a patient, and not an instant. "
            f"Give each a file of its own. {ONE_RECORDING_REMEDY}"
        )
    limits.check_extent(request.path, [1.0] * len(structure.names), 0)
    return layout


def _upright(text: str) -> str:
    """Transpose a table that has a row for each channel. Any other text is returned unchanged."""
    lines = text.strip().split("\n", MOST_ROW_CHANNELS)
    if len(lines) > MOST_ROW_CHANNELS:
        return text
    separators = (mark for mark in SEPARATORS if all(line.count(mark) >= LEAST_ROW_SAMPLES for line in lines))
    separator = next(separators, None)
    # Many letters, apart from those of exponents and NaN, mean that the first line is a wide header.
    names_many_channels = len(re.findall(r"[^\W\deEnNaA]", lines[0][:2000])) > 100
    if separator is None or names_many_channels:
        return text
    rows = (line.strip().split(None if separator == " " else separator) for line in lines)
    return "".join("\t".join(cells) + "\n" for cells in zip_longest(*rows, fillvalue=""))


def _ahead(blocks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Split each block while the one before is converted. With its own threads, pyarrow would not number the rows."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while (cells := coming.result()) is not None:
            coming = pool.submit(next, blocks, None)
            yield cells


def _text_cells(
    blocks: Iterator[str], structure: Structure, missing: Sequence[str], remarks: list[str]
) -> Iterator[pd.DataFrame]:
    """Yield the cells of each block, indexed by line number."""
    missing = [*missing, "NaN", *(spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title))]
    width = len(structure.names)
    *header, first_rows = next(blocks).split("\n", structure.first_line)
    heading = next((line for line in reversed(header) if re.search(r"[^\W\d]{2}", line)), None)
    line = len(header) + 1
    for text, following in pairwise(chain([first_rows], blocks, [""])):
        if heading:
            _refuse_second_header(heading, text, line)
        cells = split_rows(text, structure.separator, width, line, missing)
        if any(map(is_number, cells.pop(width).dropna())):
            raise ValueError(f"a row has more cells than the {width} column names; do commas mark decimals too?")
        is_first = line == len(header) + 1
        line += len(cells)
        if not following and not text.endswith("\n") and _drop_cut_cell(cells, text, structure.separator):
            remarks.append("the file seems to be cut in its last cell, which counts as missing")
        cells = _without_padding(cells, text, structure.separator, is_first, is_last=not following)
        yield cells if following else _without_footer(cells)


def _refuse_second_header(heading: str, text: str, first_line: int) -> None:
    if not all(character in text for character in set(heading)):  # most blocks fail this quickly
        return
    position = f"\n{text}".find(f"\n{heading}\n")
    if position >= 0 and re.search(r"\d", text[position + len(heading) :][:1000]):
        line = first_line + text.count("\n", 0, position)
        raise ValueError(f"line {line}: the header comes again, so the file has two blocks or more; export each alone")


def _drop_cut_cell(cells: pd.DataFrame, text: str, separator: str) -> bool:
    """Empty the last cell of a file without a last line end, if it looks cut. Many complete files lack one too.

    It does if it is shorter than the cell above, and either its row is short, or it is like 10 below 101.
    """
    *_, above, last = (line.split(separator) for line in ["", *text.rsplit("\n", 2)[-2:]])
    column = cells.iloc[-COMPARED_ROWS:, min(len(last), cells.shape[1]) - 1].dropna()
    if len(column) < 2 or column.index[-1] != cells.index[-1]:
        return False
    *earlier, cell = column
    sizes = [size for number in earlier if (size := abs(parse_number(number, {"."}))) > 0]
    lacks_digits = re.fullmatch(r"[-+]?\d+", cell) and abs(int(cell)) < min(sizes, default=0) / 2
    is_cut = len(cell) < len(earlier[-1]) and cell[0] in "+-0123456789" and (len(last) < len(above) or lacks_digits)
    if is_cut:
        cells.loc[cells.index[-1], column.name] = np.nan
    return bool(is_cut)


def _without_padding(cells: pd.DataFrame, text: str, separator: str, is_first: bool, is_last: bool) -> pd.DataFrame:
    """Drop the empty rows that are not missing samples.

    A row of empty cells is a missing sample, but a few at either end of the file are padding. A blank line is dropped,
    except in a table of one column. There it is a missing sample, unless every second line is blank.
    """
    if not cells[0].hasnans or not (is_empty := cells.isna().all(axis=1).to_numpy()).any():
        return cells
    lines = text.split("\n")[: len(cells)]
    is_blank = np.array([not line.strip(" ") for line in lines])
    has_only_separators = np.array([not line.strip(f" {separator}") for line in lines])
    is_padding = is_blank & (cells.shape[1] > 1 or is_blank[::2].all() or is_blank[1::2].all())
    for is_edge, inwards in ((is_first, slice(None)), (is_last, slice(None, None, -1))):
        empty_count = int(has_only_separators[inwards].argmin())
        if is_edge and empty_count <= PADDING_ROWS:
            is_padding[inwards][:empty_count] = True
    return cells[~(is_empty & is_padding)]


def _without_footer(cells: pd.DataFrame) -> pd.DataFrame:
    """Drop the last rows if they begin with words. In a table whose rows all do so, none is dropped."""
    last_lines = cells.dropna(how="all").index[-FOOTER_ROWS:]
    data_lines = [line for line in last_lines if is_value(cells.loc[line].dropna().iloc[0])]
    return cells.loc[: data_lines[-1]] if data_lines and data_lines[-1] != last_lines[-1] else cells


def parquet_names(path: Path) -> list[str]:
    return names_and_units(_parquet_file(path).schema_arrow.names, [])[0]


def parquet_frame(path: Path) -> pd.DataFrame:
    file = _parquet_file(path)
    largest = limits.LARGEST_TABLE_BYTES
    if CELL_BYTES * file.metadata.num_rows * file.metadata.num_columns > largest:
        raise RecordError(f"{path}: the limit is {largest / 1e9:.1f} GB unpacked; store it as WFDB or EDF")
    try:
        return file.read().to_pandas()
    except Exception as error:  # pyarrow raises many types of error
        raise RecordError(f"{path}: cannot be read ({error})") from None


def _parquet_cells(path: Path) -> tuple[pd.DataFrame, Structure]:
    """The cells and structure of a file. Columns are numbered from 0 and rows from 1. Dates keep their type."""
    cells = _with_index_as_columns(parquet_frame(path))
    if cells.empty:
        raise ValueError("expected rows of numbers, found none")
    names, units = names_and_units(list(map(str, cells.columns)), [])
    cells = cells.set_axis(range(len(names)), axis=1)
    list_columns = [j for j in cells if isinstance(cells[j].iloc[0], np.ndarray)]
    if any(is_time(names[j]) for j in list_columns):  # each sample has its own time
        cells = cells.explode(list_columns).infer_objects()
    cells = cells.set_axis(range(1, len(cells) + 1))

    for j, name in enumerate(names):
        if cells[j].dtype.kind == "m":  # a column of durations is the time
            cells[j] = cells[j].dt.total_seconds()
            names[j] = name if is_time(name) else "time"
            units[j] = "s"
        elif pd.api.types.infer_dtype(cells[j]) == "string":
            texts = cells[j].str.strip(QUOTES)
            cells[j] = texts.mask(texts.str.lower().isin(MISSING))
    sample = [[] if j in list_columns else cells[j].dropna()[:LOOKED_AT].convert_dtypes().astype(str) for j in cells]
    return cells, Structure(",", names, units, (), 0, [list(row) for row in zip_longest(*sample, fillvalue="")])


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the index levels into columns. An unnamed level is the time, unless it only numbers the rows."""
    for level in reversed(range(table.index.nlevels)):
        values = table.index.get_level_values(level)
        if values.name is not None or values.dtype.kind in "mMf":
            table.insert(0, str(values.name or "time"), values, allow_duplicates=True)
    return table.reset_index(drop=True)


def _parquet_file(path: Path) -> pyarrow.parquet.ParquetFile:
    try:
        return pyarrow.parquet.ParquetFile(path.absolute())
    except Exception as error:
        raise RecordError(f"{path}: cannot be read as Parquet ({error})") from None
