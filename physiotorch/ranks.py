"""The processes that `torchrun` or Lightning starts, or this one alone."""

import heapq
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

Value = TypeVar("Value")
PATIENCE = timedelta(days=30)  # in effect no timeout: a rank waits for as long as the others work


class Ranks(NamedTuple):
    rank: int = 0  # of this process
    total: int = 1  # the world size
    group: Any = None  # None is the default process group

    def from_first(self, make: Callable[[], Value]) -> Value:
        """Call `make` on rank 0, and give every rank its result or its error."""
        if self.total == 1:
            return make()
        box: list[Any] = [None]
        if self.rank == 0:
            try:
                box = [make()]
            except Exception as error:
                box = [error]
        dist.broadcast_object_list(box, group=self.group)
        if isinstance(box[0], Exception):
            raise box[0]
        return box[0]

    def to_first(self, value: Value) -> list[Value]:
        """Gather every rank's value. The result is meaningful only on rank 0."""
        values = [value] * self.total
        if self.total > 1:
            dist.gather_object(value, values if self.rank == 0 else None, group=self.group)
        return values

    def any(self, flag: bool) -> bool:
        """Whether `flag` is set on any rank. It travels between the hosts, so none waits for its device."""
        if self.total == 1:
            return flag
        flags = torch.tensor(int(flag))
        dist.all_reduce(flags, group=self.group)
        return bool(flags)

    def wait(self) -> None:
        """Block until every rank has reached this point."""
        if self.total > 1:
            dist.barrier(self.group)

    def share(self, sizes: Sequence[int]) -> list[int]:
        """The indices of this rank's items. Items are dealt out largest first, each to the least loaded rank."""
        loads = [(0, rank) for rank in range(self.total)]  # a heap
        assigned = []
        for item in sorted(range(len(sizes)), key=lambda item: -sizes[item]):
            load, rank = loads[0]
            heapq.heapreplace(loads, (load + max(sizes[item], 1), rank))
            if rank == self.rank:
                assigned.append(item)
        return assigned


@contextmanager
def joined() -> Iterator[Ranks]:
    """Join the process group of a `torchrun` job for the duration of the block. A single process needs none."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks()
        return
    dist.init_process_group("gloo", timeout=PATIENCE)  # only names and summary rows travel
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()


@contextmanager
def patient_ranks() -> Iterator[Ranks]:
    """The ranks of a running job, in a separate process group that is free of DDP's 30-minute timeout."""
    if not (dist.is_available() and dist.is_initialized()):
        yield Ranks()
        return
    group = dist.new_group(backend="gloo", timeout=PATIENCE)
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size(), group)
    finally:
        dist.destroy_process_group(group)


def own_device(device: torch.device) -> torch.device:
    """Each rank of a machine takes its own GPU, unless one is named."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    return device
