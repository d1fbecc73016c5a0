from contextlib import nullcontext
from functools import partial
from itertools import cycle

import pandas as pd
import pytest
import torch

import physiotorch as pt
from benchmarks.gpu.agreement import AGREEING
from benchmarks.gpu.commands import COMMANDS, agreement_of_folders, prepare
from benchmarks.launches import Launches
from physiotorch import dtw
from physiotorch.alarms.judge import Judge
from physiotorch.augment.random import Random
from physiotorch.augment.synthetic import synthetic_windows
from physiotorch.batching import BATCH_S, batch_seconds, map_alike
from physiotorch.beats.network import BeatNetwork
from physiotorch.devices import DeviceError, constant, download, full_precision, upload
from physiotorch.dtw import solver
from physiotorch.dtw.problem import make_problem
from physiotorch.models import placed_on
from physiotorch.ranks import Ranks
from physiotorch.records import corrupt, simulate_trend
from physiotorch.training.beats.batches import augment
from physiotorch.training.cache import FeatureCache
from physiotorch.training.quality.examples import QualityExamples
from physiotorch.windows import WindowNetwork
from tests.helpers import run, save_record
from tests.second_device import DEVICE, SecondDevice, as_the_default, is_there

MOST_WAITS = 30
MOST_UPLOADS = 12  # the samples, and the tables that say where each channel, span and minute lies
DEVICE_FAULTS = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"),
    RuntimeError("CUDA error: an illegal memory access was encountered"),
]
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
    assert len(many.downloaded) == 1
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


def test_a_later_batch_uploads_neither_weights_nor_constants(monkeypatch):
    monkeypatch.setitem(BATCH_S, DEVICE.type, BATCH_S["cuda"])
    records = mixed_records(5, 20)
    for _ in range(2):
        with SecondDevice() as device:
            pt.analyze(records, device=DEVICE)
    assert len(device.uploaded) <= MOST_UPLOADS


def test_a_constant_from_inference_mode_serves_training():
    with torch.inference_mode():
        kept = constant([[3.0, 5.0]], torch.device("cpu"))
    weight = torch.ones(2, requires_grad=True)
    (weight * constant([[3.0, 5.0]], weight.device)).sum().backward()
    assert weight.grad.tolist() == [3, 5]
    assert constant([[3.0, 5.0]], weight.device) is kept
    assert constant([[3, 5]], weight.device).dtype is torch.long


CHANGES = {
    "a weight": lambda network: network.lead.stem.weight.data.add_(1),
    "the mode": lambda network: network.eval(),
    "a hook": lambda network: network.lead.register_forward_hook(print),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_model_is_copied_again_only_after_it_changed(change):
    network = BeatNetwork()
    with SecondDevice():
        first = placed_on(network, DEVICE)
        assert placed_on(network, DEVICE) is first
        CHANGES[change](network)
        second = placed_on(network, DEVICE)
        assert second is not first
        assert torch.equal(second.lead.stem.weight.cpu(), network.lead.stem.weight)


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


def precisions():
    backends = torch.backends
    return [
        operation.fp32_precision for operation in (backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.matmul)
    ]


@pytest.fixture(params=["for all", "by operation"])
def fast_products(request):
    """The two ways in which a user allows TF32 in matrix products."""
    if request.param == "for all":
        torch.set_float32_matmul_precision("medium")
    else:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    yield precisions()
    torch.set_float32_matmul_precision("highest")


@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
def test_full_precision_turns_tf32_off_and_restores_it(fast_products):
    cuda = torch.device("cuda")
    with full_precision(cuda):
        with full_precision(cuda):
            pass
        assert precisions() == ["ieee"] * 3
        assert not torch.backends.cuda.matmul.allow_tf32  # raises if torch's two kinds of setting disagree
    assert precisions() == fast_products
    assert fast_products[:2] == ["tf32"] * 2


def test_predictions_are_made_without_tf32(fast_products, records):
    network, seen = WindowNetwork(["ecg"], classes=["AF", "sinus"]), []
    network.layers.decide.register_forward_hook(lambda *_: seen.append(precisions()))
    pt.predict_windows(records[0], network)
    assert seen == [["ieee"] * 3]


def test_features_on_a_second_device_train_the_weights_on_the_cpu(records):
    segmenter = pt.nn.Segmenter()

    def gradients(device):
        segmenter.zero_grad()
        features = segmenter.extract_features(pt.Signals.from_records(records[0], device))
        assert is_there(features) == (device == DEVICE)
        features.square().mean().backward()
        return [weight.grad for weight in segmenter.parameters() if weight.requires_grad]

    with SecondDevice():
        found = gradients(DEVICE)
    torch.testing.assert_close(found, gradients("cpu"), atol=1e-3, rtol=1e-2)


def test_each_item_is_mapped_once_while_the_free_memory_changes():
    sizes, batches = cycle([3, 1, 4]), []

    def work(_, batch):
        batches.append(batch)
        return batch

    assert map_alike(work, range(20), lambda item: item % 2, lambda _: next(sizes)) == list(range(20))
    assert sum(map(len, batches)) == 20


@pytest.mark.parametrize("fault", DEVICE_FAULTS)
def test_a_fault_of_the_device_stops_a_data_set_and_leaves_no_record_out(fault, tmp_path, monkeypatch, records):
    def fail(*_):
        raise fault

    save_record(tmp_path / "ward", "bed", records[0])
    monkeypatch.setattr("physiotorch.datasets.store.resampled", fail)
    with pytest.raises(DeviceError, match="bed"):
        pt.WindowDataset(tmp_path / "ward", ["ecg"])
    monkeypatch.setattr(QualityExamples, "tables", fail)
    cache = FeatureCache(tmp_path / "cache", QualityExamples("artifacts", 0, "robust"), [None], 2, None, None)
    with pytest.raises(DeviceError):
        cache.open(Ranks(), torch.device("cpu"))


def test_an_alarm_that_ran_out_of_memory_is_judged_by_the_next_call(tmp_path, monkeypatch, records):
    def fail(*_):
        raise DEVICE_FAULTS[1]

    call = "alarms", save_record(tmp_path, "bed", records[0]), "--out", tmp_path / "out", "--type=vt", "--type=vf"
    with monkeypatch.context() as patch:
        patch.setattr(Judge, "__call__", fail)
        assert run(*call) == 1
    assert run(*call) == 0
    assert pd.read_csv(tmp_path / "out/alarms.csv").status.tolist() == ["ok", "ok"]


@pytest.mark.cuda(or_cpu=True)
@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_gives_the_cpus_results_for_real_records(command, data, tmp_path):
    """On a GPU, or else on the pretend device."""
    words = prepare(command, data / "challenge2015", tmp_path, signal_s=1, most_records=6).words
    status = run(*words, "--out", tmp_path / "cpu", "--device", "cpu")
    causes = pd.read_csv(tmp_path / "cpu/summary.csv").query("status == 'failed'").message.tolist()
    assert status == bool(causes)
    assert all(command == "forecast" and "valid" in cause for cause in causes)  # a record may have no valid pressure
    with nullcontext() if torch.cuda.is_available() else as_the_default() as pretence:
        assert run(*words, "--out", tmp_path / "device") == status
    assert pretence is None or pretence.calls > 100
    assert agreement_of_folders(command, tmp_path / "device", tmp_path / "cpu") >= AGREEING


@pytest.mark.cuda
def test_tensors_may_come_from_a_gpu():
    assert pt.Record.from_arrays({"II": torch.ones(3, device="cuda")}, 250)["II"].samples.tolist() == [1, 1, 1]


@pytest.mark.cuda
def test_the_result_stays_on_the_gpu():
    found = pt.nn.Segmenter().cuda()(pt.Signals.from_records(pt.simulate(20).record, "cuda"))
    assert all(field.is_cuda for field in found)


@pytest.mark.cuda
def test_a_gpu_draws_the_same_batch():
    ours, theirs = (augment(synthetic_windows(8, Random(0, on)), None, Random(0, on)) for on in ("cuda", "cpu"))
    torch.testing.assert_close(ours["peak"].cpu(), theirs["peak"], atol=1e-2, rtol=0)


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
