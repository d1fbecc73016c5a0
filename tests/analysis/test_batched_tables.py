from dataclasses import replace

import pandas as pd
import pytest
import torch

import physiotorch as pt
from physiotorch.analysis import Analyzer
from physiotorch.analysis.sections import Sections, derive_tables, of_similar_length
from physiotorch.analysis.spans import SpanResult, analyze_spans
from physiotorch.devices import CPU
from physiotorch.records import corrupt
from physiotorch.signals.spans import read_span, span_limits
from tests.second_device import DEVICE, SecondDevice


@pytest.fixture(scope="module")
def records():
    """Of one span and of several, with every kind of episode, without a lead, without a pulse wave, and blank."""
    sick = pt.simulate(400, fs=125, irregular=True, pauses=[(100, 105)], fibrillation=[(195, 215)]).record
    calm = pt.simulate(70, fs=125, seed=1, ectopic_share=0.2).record
    blank = replace(calm, channels=tuple(replace(each, samples=each.samples * torch.nan) for each in calm.channels))
    broken = corrupt(sick, "II", "interruption", 220, 400)
    return [calm.crop(3.3, 68), broken, calm.only("ppg"), blank, sick.only("ecg").crop(90, 230), calm.crop(0, 4)]


@pytest.fixture(scope="module")
def spanned(records):
    spans = ([read_span(record, *limits) for limits in span_limits(record)] for record in records)
    return [analyze_spans(Analyzer.choose(), of_record, CPU) for of_record in spans]


def of_record(tables, number, channels):
    cut = {
        name: {key: column[table["record"] == number] for key, column in table.items() if key != "record"}
        for name, table in tables.items()
    }
    cut["beats"]["weights"] = cut["beats"]["weights"][:, :channels]
    return cut


def test_a_records_tables_do_not_depend_on_its_batch_down_to_the_last_bit(spanned):
    together, _ = derive_tables(Sections.of(spanned, CPU), CPU)
    assert len(together["episodes"]["rhythm"].unique()) >= 3
    for number, spans in enumerate(spanned):
        alone, _ = derive_tables(Sections.of([spans], CPU), CPU)
        channels = len(spans[0].channels)
        ours, theirs = of_record(together, number, channels), of_record(alone, 0, channels)
        torch.testing.assert_close(ours, theirs, atol=0, rtol=0, equal_nan=True)


def test_another_device_derives_the_same_tables_with_one_download_and_few_waits(spanned):
    expected, _ = derive_tables(Sections.of(spanned, CPU), CPU)
    with SecondDevice() as device:
        found, _ = derive_tables(Sections.of(spanned, CPU), DEVICE)
    torch.testing.assert_close(found, expected, atol=0, rtol=0, equal_nan=True)
    assert len(device.downloaded) == 1
    assert len(device.waits) <= 12


def test_the_trends_of_a_batch_are_those_of_each_record_alone(records):
    for record, analysis in zip(records, pt.analyze(records), strict=True):
        alone = pt.minute_trends(record, analysis.beats, analysis.quality)
        pd.testing.assert_frame_equal(analysis.trends, alone, check_exact=True)


def test_a_long_record_does_not_pad_many_short_ones():
    durations_s = [300] * 100 + [86_400] + [290] * 100
    batches = list(of_similar_length([[SpanResult(None, 0, 0.0, end_s, (), (), True)] for end_s in durations_s]))
    assert sorted(i for members in batches for i in members) == list(range(201))
    assert len(batches) == 2
    assert sum(len(members) * max(durations_s[i] for i in members) for members in batches) < 2 * sum(durations_s)
