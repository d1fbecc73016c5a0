from functools import partial

import pandas as pd
import pytest
import torch

import physiotorch as pt
from benchmarks import gpu
from benchmarks.launches import Launches
from physiotorch import dtw
from physiotorch.batching import BATCH_S, batch_seconds
from physiotorch.devices import download, full_precision, upload
from physiotorch.dtw import solver
from physiotorch.dtw.problem import make_problem
from physiotorch.records import corrupt, simulate_trend
from tests.second_device import DEVICE, SecondDevice, is_there

MOST_WAITS = 30
JOBS = {
    "segment": lambda records, **device: [beats.time_s for beats in pt.segment(records, **device)],
    "assess": lambda records, **device: [quality.p_good for quality in pt.assess(records, **device)],
    "judge_alarm": lambda records, **device: [
        torch.tensor(verdict.p_true) for verdict in pt.judge_alarm(records, "vt", **device)
    ],
}


@pytest.fixture(scope="module")
def records():
    """Each has its own start and length, and some have a gap."""
    patients = [pt.simulate(20, seed=seed, ectopic_share=0.1).record for seed in range(4)]
    patients[1] = corrupt(patients[1], "ABP", "interruption", 8, 11)
    return [patients[i % 4].crop(0.012 * i, 20 - 0.02 * i) for i in range(64)]


@pytest.mark.parametrize("job", JOBS)
def test_a_batch_on_a_second_device_seldom_waits_whatever_its_size(job, records, monkeypatch):
    monkeypatch.setitem(BATCH_S, DEVICE.type, BATCH_S["cuda"])
    with SecondDevice() as few:
        found = JOBS[job](records[:8], device=DEVICE)
    with SecondDevice() as many:
        JOBS[job](records, device=DEVICE)
    assert few.waits == many.waits
    assert len(many.waits) <= MOST_WAITS
    assert many.calls < 1.3 * few.calls  # so there is no loop over records
    assert sum(size > 100_000 for size in many.uploaded) == 1
    assert len(many.downloaded) == (2 if job == "judge_alarm" else 1)  # the verdicts, and the tables for their reasons
    assert not any(map(is_there, found))
    torch.testing.assert_close(found, JOBS[job](records[:8], device="cpu"), atol=0.02, rtol=0)


LAYOUTS = [("ecg", "abp", "ppg"), ("ecg", "ppg"), ("ecg",), ("abp",), ("ecg", "abp")]
LIMITS = {"analyze": (5000, 15), "judge_alarm": (8000, 25)}  # launches and waits


def mixed_records(count, duration_s):
    patients = [pt.simulate(duration_s, seed=seed, second_lead=seed > 0, ectopic_share=0.1).record for seed in range(3)]
    return [patients[i % 3].only(*LAYOUTS[i % 5]).crop(0, duration_s * (1 - 0.1 * (i % 2))) for i in range(count)]


def counted(job, records):
    work = pt.analyze if job == "analyze" else partial(pt.judge_alarm, alarm_type="vt")
    with SecondDevice() as device, Launches(lambda _: device.is_at_work) as launches:
        results = work(records, device=DEVICE)
    return results, launches.by_operation.total(), len(device.waits)


@pytest.mark.parametrize("job", LIMITS)
def test_records_of_mixed_layouts_and_lengths_take_few_launches(job, monkeypatch):
    monkeypatch.setitem(BATCH_S, DEVICE.type, BATCH_S["cuda"])
    _, launches, waits = counted(job, mixed_records(32, 60))
    assert launches <= LIMITS[job][0]
    assert waits <= LIMITS[job][1]
    for count, duration_s in [(64, 30), (8, 300)]:
        assert counted(job, mixed_records(count, duration_s))[1:] == (pytest.approx(launches, rel=0.15), waits)


def test_padding_to_one_batch_changes_no_result(monkeypatch):
    monkeypatch.setitem(BATCH_S, DEVICE.type, BATCH_S["cuda"])
    records = mixed_records(5, 40)
    for padded, alone in zip(counted("analyze", records)[0], pt.analyze(records, device="cpu"), strict=True):
        pd.testing.assert_frame_equal(padded.beats.to_pandas(), alone.beats.to_pandas(), atol=0.02)
        pd.testing.assert_frame_equal(padded.quality.to_pandas(), alone.quality.to_pandas(), atol=0.02)
    for padded, alone in zip(
        counted("judge_alarm", records)[0], pt.judge_alarm(records, "vt", device="cpu"), strict=True
    ):
        assert (padded.reason, padded.p_true) == (alone.reason, pytest.approx(alone.p_true, abs=0.02))


@pytest.mark.parametrize(("free_gb", "seconds"), [(80, 1_000_000), (16, 250_000), (0.5, 7812.5)])
def test_a_batch_fits_the_free_memory(monkeypatch, free_gb, seconds):
    monkeypatch.setattr("physiotorch.batching.free_bytes", lambda _: free_gb * 1e9)
    assert batch_seconds(torch.device("cuda")) == seconds


@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
def test_full_precision_turns_tf32_off_in_convolutions_and_restores_it():
    convolutions, cuda = torch.backends.cudnn.conv, torch.device("cuda")
    before = convolutions.fp32_precision
    with full_precision(cuda):
        with full_precision(cuda):
            pass
        assert convolutions.fp32_precision == "ieee"
    assert convolutions.fp32_precision == before == "tf32"


@pytest.mark.parametrize("job", LIMITS)
def test_no_operation_lacks_a_deterministic_form_on_a_gpu(job):
    """Of those that `torch.use_deterministic_algorithms` refuses on CUDA, these have a forward pass."""
    work = pt.analyze if job == "analyze" else partial(pt.judge_alarm, alarm_type="vt")
    with SecondDevice() as device, Launches(lambda _: device.is_at_work) as launches:
        work(mixed_records(5, 20), device=DEVICE)
    assert launches.by_operation.keys().isdisjoint({"median", "nanmedian", "kthvalue", "histc", "bincount", "put_"})


def test_the_pretence_notices_a_wrong_side():
    with SecondDevice(), pytest.raises(AssertionError, match="both sides"):
        torch.zeros(2, device=DEVICE) + torch.zeros(2)


def test_the_modules_keep_their_results_on_the_device(records):
    with SecondDevice() as mode:
        signals = pt.Signals.from_records(records[:2], DEVICE)
        results = [*pt.nn.Segmenter()(signals), *pt.nn.Assessor()(signals)]
    assert all(map(is_there, results))
    assert mode.downloaded == []


def test_the_kernel_never_waits():
    with SecondDevice() as mode:
        x, weights = torch.rand(3, 2, 6, device=DEVICE), torch.ones(3, 2, device=DEVICE)
        problem = make_problem(x, x.flip(-1), weights, [6, 5, 4], None, "classic", "euclidean", 3)
        solver.solve(problem, "auto", open_end=True, with_path=True)
        solver.solve_soft(problem, "auto", 1.0, True)
        solver.solve_search(problem, "auto", 2)
        dtw.barycenter(x, iterations=2)
    assert mode.waits == []


def test_a_download_is_one_copy():
    tensors = [
        torch.tensor([True, False, True]),
        torch.arange(6.0).view(2, 3).T,
        torch.tensor(7),
        torch.empty(0, 2).double(),
    ]
    with SecondDevice() as mode:
        back = download([upload(tensor, DEVICE) for tensor in tensors])
    torch.testing.assert_close(back, tensors, atol=0, rtol=0)
    assert len(mode.waits) == 1


@pytest.mark.parametrize("job", [*JOBS, "predict_pressure"])
def test_autocast_changes_no_result(job, records):
    def run():
        if job == "predict_pressure":
            return pt.predict_pressure(simulate_trend()).map_mmhg
        return JOBS[job](records[:2])

    with torch.autocast("cpu"):
        found = run()
    torch.testing.assert_close(found, run(), atol=0, rtol=0)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_the_check_for_gpu_owners(device, monkeypatch, capsys):
    monkeypatch.setattr(gpu, "RECORDS", 1)
    monkeypatch.setattr(gpu, "PAIRS", 256)
    assert gpu.main(device=device) == 0
    assert capsys.readouterr().out.count("agrees") == 10
    assert gpu.agreement([torch.tensor([1.0, 2, 3, 4])], [torch.tensor([1.0, 2, 4])], 0.01) == 0.75
