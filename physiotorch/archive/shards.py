"""Shards: the groups of records that may share a batch.

A result's last digit can depend on what else was in its batch. On a CPU, shards depend only on the records, not on the
ranks or on what is already done, so a run writes the same bytes however it is split up or interrupted.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from physiotorch.archive.origin import Origin
from physiotorch.archive.outputs import Outputs
from physiotorch.records import Found

RECORD_MB = 1.25  # a shard has about a batch of records of this size: five minutes of four channels


class Member(NamedTuple):
    found: Found
    origin: Origin
    done: bool
    outputs: Outputs | None = None  # what it may replace in the folder, if it is to be computed
    refusal: Exception | None = None  # why it must fail without being computed

    @property
    def size(self) -> int:
        return sum(self.origin.sizes)


def shards_to_do(members: Sequence[Member], batch_mb: float, fewest: int) -> Iterator[list[Member]]:
    """The members to compute in each unfinished shard."""
    for shard in _shards(members, batch_mb, fewest):
        if all(member.done for member in shard):
            continue
        was_interrupted = not shard[-1].done
        if was_interrupted:
            yield shard  # all of it again, so that its batches are the same
        else:
            yield [member for member in shard if not member.done]


def _shards(members: Sequence[Member], batch_mb: float, fewest: int) -> Iterator[list[Member]]:
    """Largest first, which also puts records of one length and shape together."""
    most = max(min(len(members) // fewest, int(batch_mb / RECORD_MB)), 1)
    shard: list[Member] = []
    for member in sorted(members, key=lambda member: -member.size):
        if shard and (len(shard) == most or (len(shard) + 1) * shard[0].size > batch_mb * 1e6):
            yield shard
            shard = []
        shard.append(member)
    yield shard
