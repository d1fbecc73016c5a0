"""Each format as one flat dict of arrays, with keys such as "recording/ecg". Nothing here loads a pickle."""

import logging
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from physiotorch.records.errors import RecordError, require_extra, require_file
from physiotorch.records.limits import LARGEST_TABLE_BYTES

Entry = tuple[str, Any]
PICKLED = "it holds Python objects, which are never loaded"
DEEPEST_LEVEL = 16  # the links of an HDF5 file may form a circle
HDF5_NODE_BYTES = 4096  # what even an empty node counts for, so that a branching circle ends too
MATLAB_73 = b"MATLAB 7.3"  # such a file is HDF5
# From MathWorks' "MAT-File Format", for the versions before 7.3.
MATLAB_HEADER_BYTES = 128
MATLAB_COMPRESSED = 15  # the type of a compressed variable
MATLAB_NUMBERS = {"double", "single", "int16", "uint16", "int32", "uint32", "int64", "uint64"}  # of over a byte


class Unreadable(str):
    """In place of an array: why it was not read."""


def load_arrays(path: Path) -> tuple[str, dict[str, Any]]:
    """The format's name, and each numeric or text array by its key, with axes of length 1 removed."""
    require_file(path, "file")
    name, load = _format_of(path)
    try:
        entries = dict(load(path))
    except RecordError:
        raise
    except MemoryError:
        raise RecordError(f"{path}: it does not fit in memory; store it as WFDB or EDF") from None
    except Exception as error:  # each library raises its own types of error, and some quote the file's first bytes
        raise RecordError(
            f"{path}: cannot be read as {name}: it is truncated or damaged ({type(error).__name__})"
        ) from None
    return name, {key.strip("/"): value for key, value in entries.items()}


def _format_of(path: Path) -> tuple[str, Callable[[Path], Iterator[Entry]]]:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        with path.open("rb") as file:
            return "MATLAB", _hdf5 if file.read(len(MATLAB_73)) == MATLAB_73 else _matlab
    formats = {".npy": ("NumPy", _npy), ".npz": ("NumPy", _npz), ".acq": ("BIOPAC", _biopac)}
    return formats.get(suffix, ("HDF5", _hdf5))


def _flatten(key: str, value: Any) -> Iterator[Entry]:
    """Yield the arrays in `value` with their keys. Structures, cells and lists are taken apart recursively."""
    if isinstance(value, Mapping):
        for name, member in value.items():
            yield from _flatten(f"{key}/{name}", member)
        return
    members = value if isinstance(value, list) else None
    array: Any = np.empty(0) if members is not None else np.asarray(value).squeeze()
    if array.dtype.kind == "O":
        members = list(array.ravel()) if isinstance(value, np.ndarray) else []
    if members is not None:
        if members and all(isinstance(member, str | bytes) for member in members):
            yield from _flatten(key, np.array(members))
        else:
            yield from _flatten(key, dict(enumerate(members)))
    elif array.dtype.names:
        yield from _flatten(key, {name: array[name] for name in array.dtype.names})
    elif array.dtype.kind in "SU":
        texts = np.char.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array
        yield key, np.asarray(np.char.strip(texts))
    elif array.size:
        yield key, array


def _check_size(path: Path, size: int) -> None:
    if size > LARGEST_TABLE_BYTES:
        raise RecordError(f"{path}: the limit is {LARGEST_TABLE_BYTES / 1e9:.1f} GB unpacked; store it as WFDB or EDF")


def _npy(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        yield from _npy_entries(path, "", file)


def _npz(path: Path) -> Iterator[Entry]:
    with zipfile.ZipFile(path) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            with archive.open(name) as file:
                yield from _npy_entries(path, name.removesuffix(".npy"), file)


def _npy_entries(path: Path, key: str, file: Any) -> Iterator[Entry]:
    formats = np.lib.format
    is_version_1 = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if is_version_1 else formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        yield key, Unreadable(PICKLED)
        return
    _check_size(path, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    yield from _flatten(key, formats.read_array(file, allow_pickle=False))


def _matlab(path: Path) -> Iterator[Entry]:
    from scipy.io import loadmat, whosmat  # slow to import

    # A tag counts only up to 4.3 GB, and a shape does not tell what a structure holds, so both are checked.
    _check_size(path, sum(_matlab_tagged_sizes(path)))
    _check_size(path, sum(math.prod(shape) * _matlab_itemsize(kind) for _, shape, kind in whosmat(path)))
    for name, value in loadmat(path, simplify_cells=True).items():
        if type(value).__name__ == "MatlabOpaque":
            yield name, Unreadable("it is an object, such as a timetable; save its columns as arrays")
        elif not name.startswith("__"):
            yield from _flatten(name, value)


def _matlab_itemsize(kind: str) -> int:
    return np.dtype(kind).itemsize if kind in MATLAB_NUMBERS else 1


def _matlab_tagged_sizes(path: Path) -> Iterator[int]:
    """The unpacked bytes of each compressed variable, which its first bytes state. SciPy has no call for them."""
    with path.open("rb") as file:
        header = file.read(MATLAB_HEADER_BYTES)
        is_version_4 = 0 in header[:4]  # which compresses nothing
        byte_order = "<" if header.endswith(b"IM") else ">"
        while not is_version_4 and (tag := file.read(8)):
            kind, size = struct.unpack(f"{byte_order}II", tag)
            end = file.tell() + size
            if kind == MATLAB_COMPRESSED:
                inner_tag = zlib.decompressobj().decompress(file.read(4096), 8)
                yield struct.unpack(f"{byte_order}II", inner_tag)[1]
            file.seek(end)


def _hdf5(path: Path) -> Iterator[Entry]:
    require_extra(path, "h5py", "hdf5")
    import h5py

    with h5py.File(path, "r") as file:
        size = 0
        for _, node in _hdf5_nodes("", file):  # all are measured before any is read
            size += getattr(node, "nbytes", 0) + HDF5_NODE_BYTES
            _check_size(path, size)
        for key, node in _hdf5_nodes("", file):
            attributes = {name: value for name, value in node.attrs.items() if not name.startswith("MATLAB_")}
            yield from _flatten(key, attributes)
            if isinstance(node, h5py.Dataset) and node.shape is not None and "MATLAB_empty" not in node.attrs:
                yield from _hdf5_entries(key, node)


def _hdf5_nodes(key: str, node: Any) -> Iterator[tuple[str, Any]]:
    """A node and all below it. Links are not followed, since they may lead to other files."""
    import h5py

    yield key, node
    if key.count("/") >= DEEPEST_LEVEL:
        return
    if isinstance(node, h5py.Group):
        for name in node:
            is_link = not isinstance(node.get(name, getlink=True), h5py.HardLink)
            if not is_link and not name.startswith("#"):  # MATLAB keeps its cells under "#refs#"
                yield from _hdf5_nodes(f"{key}/{name}", node[name])
    elif not all(map(_is_matlab_text, cells := _cells(node))):
        for i, cell in enumerate(cells):
            yield from _hdf5_nodes(f"{key}/{i}", cell)


def _hdf5_entries(key: str, dataset: Any) -> Iterator[Entry]:
    if dataset.is_virtual or dataset.external:
        yield key, Unreadable("its values lie in another file")
    elif cells := _cells(dataset):
        if all(map(_is_matlab_text, cells)):  # other cells are nodes of their own
            yield from _flatten(key, [str(_matlab_text(cell)[0]) for cell in cells])
    elif _is_matlab_text(dataset):
        yield from _flatten(key, _matlab_text(dataset))
    else:
        is_transposed = "MATLAB_class" in dataset.attrs
        yield from _flatten(key, dataset[()].T if is_transposed else dataset[()])


def _cells(node: Any) -> list[Any]:
    """The nodes that a data set of references points to, as one of MATLAB's cell arrays does."""
    import h5py

    if not (isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) and node.size):
        return []
    return [] if node.is_virtual or node.external else [node.file[reference] for reference in np.ravel(node[()])]


def _is_matlab_text(node: Any) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")


def _matlab_text(node: Any) -> np.ndarray:
    """The rows of a MATLAB character matrix, which is stored as UTF-16 codes, column by column."""
    if "MATLAB_empty" in node.attrs:
        return np.array([""])
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in node[()].T])


def _biopac(path: Path) -> Iterator[Entry]:
    require_extra(path, "bioread", "biopac")
    import bioread

    logging.getLogger("bioread").setLevel(logging.CRITICAL)  # the error that is raised says it once
    with path.open("rb") as file:
        headers = bioread.read_headers(file)
        if headers is None:
            raise ValueError("its headers make no sense")
        _check_size(path, sum(channel.data_length for channel in headers.channels))
        file.seek(0)
        for i, channel in enumerate(bioread.read_file(file).channels):
            facts = {"name": channel.name, "unit": channel.units, "fs": channel.samples_per_second}
            yield from _flatten(str(i), facts | {"data": channel.data})
