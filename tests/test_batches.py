"""No result depends on the other records of its batch."""

import numpy as np
import pandas as pd
import pytest
import torch

import physiotorch as pt
from tests.patients import sick_patient

# float32 sums differ in their last digits between batches, and a steep step can turn that into a thousandth.
ROUNDING = {"rtol": 0, "atol": 3e-3}


@pytest.fixture(params=range(4))
def records(request):
    """Those of one length share a batch. The shortest hold a pulse or two, which then have no neighbours."""
    rng = np.random.default_rng(request.param)
    return [sick_patient(int(rng.integers(1000)), rng.choice([2.5, 40, 40, 40, 43])) for _ in range(10)]


def test_segment(records):
    for together, alone in zip(pt.segment(records), map(pt.segment, records), strict=True):
        pd.testing.assert_frame_equal(together.to_pandas(), alone.to_pandas(), **ROUNDING)
        pd.testing.assert_frame_equal(together.stretches(), alone.stretches())
        torch.testing.assert_close(together.trust, alone.trust, **ROUNDING)


def test_assess(records):
    for together, alone in zip(pt.assess(records), map(pt.assess, records), strict=True):
        pd.testing.assert_frame_equal(together.to_pandas(), alone.to_pandas(), **ROUNDING)
        pd.testing.assert_frame_equal(together.pulses, alone.pulses, **ROUNDING)
        pd.testing.assert_frame_equal(together.artifacts, alone.artifacts)


@pytest.mark.parametrize("alarm_type", ["asystole", "vt"])
def test_judge_alarm(records, alarm_type):
    for record, together in zip(records, pt.judge_alarm(records, alarm_type), strict=True):
        pd.testing.assert_frame_equal(together.to_pandas(), pt.judge_alarm(record, alarm_type).to_pandas(), **ROUNDING)
