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
PATIENCE = timedelta(days=30)  # a rank waits for as long as the others work


class Ranks(NamedTuple):
    own: int = 0
    total: int = 1
    group: Any = None  # the default one

    def from_first(self, make: Callable[[], Value]) -> Value:
        """Call `make` on rank 0, and give every rank its result or its error."""
        if self.total == 1:
            return make()
        box: list[Any] = [None]
        if self.own == 0:
            try:
                box = [make()]
            except Exception as error:
                box = [error]
        dist.broadcast_object_list(box, group=self.group)
        if isinstance(box[0], Exception):
            raise box[0]
        return box[0]

    def to_first(self, value: Value) -> list[Value]:
        """Every rank's value on rank 0."""
        values = [value] * self.total
        if self.total > 1:
            dist.gather_object(value, values if self.own == 0 else None, group=self.group)
        return values

    def wait(self) -> None:
        """Until every rank is here."""
        if self.total > 1:
            dist.barrier(self.group)

    def share(self, sizes: Sequence[int]) -> list[int]:
        """This rank's items. Each, largest first, goes to the rank that has least so far."""
        loads, own = [(0, rank) for rank in range(self.total)], []
        for item in sorted(range(len(sizes)), key=lambda item: -sizes[item]):
            load, rank = loads[0]
            heapq.heapreplace(loads, (load + max(sizes[item], 1), rank))
            if rank == self.own:
                own.append(item)
        return own


@contextmanager
def joined() -> Iterator[Ranks]:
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
    """The ranks of a running job, in a group of their own, where DDP's limit of 30 minutes does not end a wait."""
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
