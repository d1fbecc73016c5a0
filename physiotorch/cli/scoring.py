"""Records from disk to results on disk, a batch at a time. One bad record fails alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch

from physiotorch.beats import segment
from physiotorch.beats.segmenter import Method, check_record
from physiotorch.cli.outputs import SummaryRow, write_results
from physiotorch.quality.assessor import Grader, assess
from physiotorch.records import Found, Kind, Record, read
from physiotorch.records.errors import explain

BATCH_SAMPLES = 40_000_000  # read ahead of the segmenter, which forms its own batches from them

Batch = list[tuple[Found, Record]]


def score_all(
    found: Sequence[Found], out: Path, method: Method, grader: Grader, device: torch.device, kinds: Mapping[str, Kind]
) -> Iterator[SummaryRow]:
    batch: Batch = []
    held = 0
    for item in found:
        try:
            record = read(item.path)
            check_record(record)
        except Exception as error:
            yield _failure(item, error)
            continue
        channels = tuple(replace(c, kind=kinds.get(c.name, c.kind)) for c in record.channels)
        batch.append((item, replace(record, channels=channels)))
        held += sum(len(channel.samples) for channel in channels)
        if held >= BATCH_SAMPLES:
            yield from _score_batch(batch, out, method, grader, device)
            batch, held = [], 0
    yield from _score_batch(batch, out, method, grader, device)


def _score_batch(batch: Batch, out: Path, method: Method, grader: Grader, device: torch.device) -> Iterator[SummaryRow]:
    try:
        records = [record for _, record in batch]
        results = segment(records, method=method, device=device)
        qualities = assess(records, model=grader, device=device)
    except Exception as error:
        if len(batch) == 1:
            yield _failure(batch[0][0], error)
        else:
            for single in batch:
                yield from _score_batch([single], out, method, grader, device)
        return
    for (item, record), beats, quality in zip(batch, results, qualities, strict=True):
        try:
            yield write_results(item.name, record, beats, quality, out)
        except OSError as error:
            yield _failure(item, error)


def _failure(item: Found, error: Exception) -> SummaryRow:
    return SummaryRow(item.name, "failed", explain(error, item.path))
