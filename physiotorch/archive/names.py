"""Chooses the name under which each record's results are stored, consistently with earlier calls."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import count

from physiotorch.archive.origin import Origin
from physiotorch.archive.pipeline import map_ahead
from physiotorch.archive.receipts import Receipt
from physiotorch.records import Found
from physiotorch.records.reading import record_name

COPY_NUMBER = re.compile(r"_\d+$")


class Names:
    """`receipts` are keyed by lowercase name, since some file systems do not tell `Bed` from `bed`."""

    def __init__(self, receipts: Mapping[str, Receipt]) -> None:
        self._receipts = receipts
        self._by_path: dict[str, list[Receipt]] = defaultdict(list)
        self._by_content: dict[tuple[str, str], list[Receipt]] = defaultdict(list)
        self._digested_sizes: set[tuple[str, tuple[int, ...]]] = set()
        self._gone_without_digest: dict[tuple[str, tuple[int, ...]], list[Receipt]] = defaultdict(list)
        for name, receipt in sorted(receipts.items()):
            origin = receipt.origin
            self._by_path[origin.path].append(receipt)
            for stem in {name, COPY_NUMBER.sub("", name)}:  # `bed_2` may be a second `bed`, or a name of its own
                if origin.content:
                    self._by_content[stem, origin.content].append(receipt)
                    self._digested_sizes.add((stem, origin.sizes))
                elif origin.inputs and origin.is_gone:
                    self._gone_without_digest[stem, origin.sizes].append(receipt)

    def identify(self, origins: Mapping[Found, Origin], threads: int) -> dict[Found, Origin]:
        """Add a content digest to the origins that need one to be matched with an earlier record. No other is read."""

        def identified(found: Found) -> Origin:
            origin = origins[found]
            at_path = next(self._of_path(found, origin), None)
            if at_path and origin.is_untouched_since(at_path.origin):
                return origin._replace(content=at_path.origin.content)
            may_be_touched = at_path and at_path.origin.content and at_path.origin.sizes == origin.sizes
            if may_be_touched or (_stem(found).casefold(), origin.sizes) in self._digested_sizes:
                return origin.with_content(found.path)
            return origin

        return dict(zip(origins, map_ahead(identified, origins, threads, threads), strict=True))

    def claim(self, origins: Mapping[Found, Origin]) -> dict[Found, str]:
        """A record keeps the earlier name of its path, or else of its content, so that it is never listed twice."""
        names: dict[Found, str] = {}
        taken: set[str] = set()
        for earlier_receipts in (self._of_path, self._of_content, self._of_sizes):
            for found, origin in origins.items():
                if found in names:
                    continue
                free = (receipt for receipt in earlier_receipts(found, origin) if receipt.name.casefold() not in taken)
                if receipt := next(free, None):
                    names[found] = receipt.name
                    taken.add(receipt.name.casefold())

        in_use = {*self._receipts, *(found.name.casefold() for found in origins)}
        copy_numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(2))
        for found in origins:
            if found in names:
                continue
            if found.name.casefold() not in self._receipts:
                names[found] = found.name
                continue
            stem = _stem(found)
            copies = (f"{stem}_{number}" for number in copy_numbers[stem.casefold()])
            names[found] = next(name for name in copies if name.casefold() not in in_use)
        return names

    def _of_path(self, found: Found, origin: Origin) -> Iterator[Receipt]:
        yield from sorted(self._by_path.get(origin.path, []), key=lambda receipt: receipt.name != found.name)

    def _of_content(self, found: Found, origin: Origin) -> Iterator[Receipt]:
        if origin.content is not None:
            yield from self._by_content.get((_stem(found).casefold(), origin.content), [])

    def _of_sizes(self, found: Found, origin: Origin) -> Iterator[Receipt]:
        """Records that may have moved here. As nothing proves it, their results will be set aside."""
        yield from self._gone_without_digest.get((_stem(found).casefold(), origin.sizes), [])


def _stem(found: Found) -> str:
    """A record's name without the suffix, such as `_2`, that sets it apart from a namesake in the same call."""
    is_numbered = found.name.rpartition("/")[2] != record_name(found.path)
    return COPY_NUMBER.sub("", found.name) if is_numbered else found.name
