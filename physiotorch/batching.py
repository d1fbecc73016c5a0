"""Grouping work into batches."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import numpy as np
import torch

from physiotorch.devices import DeviceError, free_bytes, is_fatal

Item = TypeVar("Item")
Result = TypeVar("Result")
Key = TypeVar("Key", bound=Hashable)

Table = dict[str, torch.Tensor]  # columns, each with the rows as its first axis

BATCH_S = {"cpu": 12_000.0, "cuda": 1_000_000.0}  # seconds of signal over all channels; larger batches are no faster
PEAK_BYTES_PER_S = 31_000  # peak memory per second of signal, for a single lead, which is the worst case
MEMORY_SHARE = 0.8  # the share of free memory to plan for; the rest allows for fragmentation

_free_bytes: dict[torch.device, float] = {}


def batch_seconds(device: torch.device) -> float:
    """The seconds of signal that a batch may hold. It is halved until it fits, so similar GPUs get the same size."""
    seconds = BATCH_S.get(device.type, BATCH_S["cpu"])
    room_s = MEMORY_SHARE * _last_free_bytes(device) / PEAK_BYTES_PER_S
    while seconds > max(room_s, 1):
        seconds /= 2
    return seconds


def _last_free_bytes(device: torch.device) -> float:
    """A forked process cannot ask a GPU, and to it CUDA is not initialized. It goes by what its parent saw."""
    if device in _free_bytes and not torch.cuda.is_initialized():
        return _free_bytes[device]
    free = free_bytes(device)
    if torch.cuda.is_initialized():
        _free_bytes[device] = free
    return free


def batch_size(item_s: float, device: torch.device) -> int:
    """How many items of `item_s` seconds of signal make a batch."""
    return max(int(batch_seconds(device) / item_s), 1)


def map_alike(
    work: Callable[[Key, list[Item]], Iterable[Result]],
    items: Sequence[Item],
    key: Callable[[Item], Key],
    size: Callable[[Key], int],
) -> list[Result]:
    """Call `work` on batches of at most `size(key)` items that share a key. The results are in the items' order."""
    alike = defaultdict(list)
    for i, item in enumerate(items):
        alike[key(item)].append(i)
    results: dict[int, Result] = {}
    for shared, members in alike.items():
        most = size(shared)  # once, since it may follow the free memory
        for first in range(0, len(members), most):
            batch = members[first : first + most]
            results.update(zip(batch, work(shared, [items[i] for i in batch]), strict=True))
    return [results[i] for i in range(len(items))]


def each_alone_on_failure(
    work: Callable[[Sequence[Item]], Sequence[Result]], items: Sequence[Item]
) -> list[Result | Exception]:
    """`work(items)`, splitting the batch in half when it fails, whether from a bad item or from lack of memory.

    An item that fails alone gets its exception as its result. A fatal device error would fail every item, so it raises
    `DeviceError` instead.
    """
    try:
        return list(work(items))
    except Exception as error:
        raise_if_fatal(error)
        if len(items) == 1:
            return [error.with_traceback(None)]
    half = len(items) // 2  # here, outside the handler, the failed batch's tensors are free again
    torch.cuda.empty_cache()  # cuFFT and cuBLAS cannot take memory from torch's cache
    return each_alone_on_failure(work, items[:half]) + each_alone_on_failure(work, items[half:])


def raise_if_fatal(error: Exception) -> None:
    if isinstance(error, DeviceError):
        raise error
    if is_fatal(error):
        raise DeviceError(str(error).partition("\n")[0]) from error


def concatenate(tables: Sequence[Table]) -> Table:
    return {name: torch.cat([table[name] for table in tables]) for name in tables[0]}


def map_nested(work: Callable[[list[Item]], Iterable[Result]], groups: Sequence[Sequence[Item]]) -> list[list[Result]]:
    """Call `work` once on the members of all `groups`, and group its results in the same way."""
    results = iter(work([item for group in groups for item in group]))
    return [list(islice(results, len(group))) for group in groups]


def share_out(work: Callable[[np.ndarray], None], count: int, most_threads: int) -> None:
    """Split the indices 0 to `count` - 1 among torch's threads, and call `work` on each thread's share."""
    threads = max(min(torch.get_num_threads(), count, most_threads), 1)
    shares = [np.arange(thread, count, threads) for thread in range(threads)]
    if threads == 1:
        work(shares[0])
    else:
        with ThreadPoolExecutor(threads) as pool:  # unlike Numba's own threads, these leave nothing to break a fork
            list(pool.map(work, shares))
