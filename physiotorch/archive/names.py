"""Chooses the name under which each record's results are stored, consistently with earlier calls."""

import os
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
        self._by_path: dict[tuple[str, str], Receipt] = {}
        self._by_sizes: dict[tuple[str, tuple[int, ...]], list[Receipt]] = defaultdict(list)
        self._by_content: dict[tuple[str, str | None], list[Receipt]] = defaultdict(list)
        self._gone: dict[tuple[str, tuple[int, ...]], list[Receipt]] = {}  # a cache for `gone_with_same_sizes`
        for name, receipt in receipts.items():
            for stem in {name, COPY_NUMBER.sub("", name)}:  # `bed_2` may be a second `bed`, or a name of its own
                self._by_path[stem, receipt.origin.path] = receipt
                self._by_sizes[stem, receipt.origin.sizes].append(receipt)
                self._by_content[stem, receipt.origin.content].append(receipt)

    def identify(self, origins: Mapping[Found, Origin], threads: int) -> dict[Found, Origin]:
        """Add a content digest to the origins that need one to be matched with an earlier record. No other is read."""

        def identified(found: Found) -> Origin:
            origin = origins[found]
            at_path = self._at_same_path(found, origin)
            if at_path and origin.is_untouched_since(at_path.origin):
                return origin._replace(content=at_path.origin.content)
            candidates = [at_path] if at_path else self.gone_with_same_sizes(found, origin)
            if any(receipt.origin.content and receipt.origin.sizes == origin.sizes for receipt in candidates):
                return origin.with_content(found.path)
            return origin

        return dict(zip(origins, map_ahead(identified, origins, threads, threads), strict=True))

    def claim(self, origins: Mapping[Found, Origin]) -> dict[Found, str]:
        """A record keeps the earlier name of its path, or else that of its content. Any other gets a new name."""
        names: dict[Found, str] = {}
        taken: set[str] = set()
        for earlier_receipts in (self._of_path, self._of_content):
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

    def gone_with_same_sizes(self, found: Found, origin: Origin) -> list[Receipt]:
        """The receipts of records that may have moved here."""
        key = _stem(found).casefold(), origin.sizes
        if key not in self._gone:
            self._gone[key] = list(filter(_is_gone, self._by_sizes.get(key, [])))
        return self._gone[key]

    def _at_same_path(self, found: Found, origin: Origin) -> Receipt | None:
        return self._by_path.get((_stem(found).casefold(), origin.path))

    def _of_path(self, found: Found, origin: Origin) -> Iterator[Receipt]:
        if receipt := self._at_same_path(found, origin):
            yield receipt

    def _of_content(self, found: Found, origin: Origin) -> Iterator[Receipt]:
        if origin.content is not None:
            yield from filter(_is_gone, self._by_content.get((_stem(found).casefold(), origin.content), []))


def _stem(found: Found) -> str:
    """A record's name without the suffix, such as `_2`, that sets it apart from a namesake in the same call."""
    is_numbered = found.name.rpartition("/")[2] != record_name(found.path)
    return COPY_NUMBER.sub("", found.name) if is_numbered else found.name


def _is_gone(receipt: Receipt) -> bool:
    return not os.path.exists(receipt.origin.path)  # noqa: PTH110, as Path.exists raises for a folder that is locked
