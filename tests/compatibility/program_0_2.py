"""A program written for the names new in release 0.2.0. It must keep running as it is, so never adapt it.

Each part returns its answers by name, and `common.assert_answers` compares them as the name's first word says. What
a network has learnt is held by its decisions, since a later release may ship other weights.
"""

import pandas as pd
import pytorch_lightning as pl
import torch

import physiotorch as pt
from physiotorch import dtw
from physiotorch.beats import BeatNetwork
from physiotorch.quality import QualityNetwork
from physiotorch.records import corrupt, simulate_trend, write_beat_annotations
from physiotorch.training.data import RecordData
from physiotorch.training.quality import QualityExamples, QualityTraining
from tests.compatibility import program_0_1
from tests.compatibility.program_0_1 import patient, restless_patient, waves


class OwnQuality(QualityNetwork):
    def __init__(self, gain=1.0, **options):
        super().__init__(**options)
        self.gain = gain

    def forward(self, inputs):
        return self.gain * self.standardise(inputs).sum(-1)


def signals(folder):
    record = patient()
    batch = pt.Signals.from_records([record, record.only("ecg").crop(0, 10)], device="cpu")
    samples = torch.stack([channel.samples for channel in record.channels])[None]
    samples[0, 2, :1000] = torch.nan
    gapped = pt.Signals.from_tensor(samples, ["ecg", "abp", "ppg"], fs=250).to("cpu")
    return {
        "same batch": [len(batch), batch.fs, batch.samples.shape, batch.device.type, batch.kinds],
        "same pulsatile": batch.is_kind("abp", "ppg"),
        "close samples": batch.samples[0, :, 100::250],
        "same padding": batch.mask[1, :, 100::250],
        "same gap": gapped.mask[0, :, 100::250],
    }


def modules(folder):
    batch = pt.Signals.from_records([patient(), restless_patient()], device="cpu")
    found = pt.nn.Segmenter()(batch)
    time_s, mask, confidence, p_types, weights, belief, trust, readable, fibrillation = found
    graded = pt.nn.Assessor()(batch)
    p_good, pulsatile, fault, artifact = graded
    real = mask[0]
    return {
        "same types": [isinstance(found, pt.nn.Segmentation), isinstance(graded, pt.nn.Assessment)],
        "beats": time_s[0, real],
        "decided confidence": confidence[0, real],
        "decided beat types": p_types[0, real],
        "decided frames": [trust[0].mean(), readable[0].mean(), fibrillation[0].mean()],
        "same shapes": [weights[0, real].shape, belief.shape, trust.shape, readable.shape, artifact.shape],
        "decided p_good": p_good,
        "same pulsatile": pulsatile,
        "same faults": fault[0],
        "same by rule": pt.nn.Assessor("rule")(batch).p_good[0],
    }


def results(folder):
    """What `Beats` and `Quality` have gained."""
    beats = pt.segment(patient())
    quality = pt.assess(restless_patient())
    artifacts = quality.artifacts
    in_the_motion = artifacts[(artifacts.start_s < 15) & (artifacts.end_s > 15)]
    return {
        "same beat types": beats.type,
        "same shapes": [beats.p_types.shape, beats.trust.shape, beats.fibrillation_s.shape, quality.fault.shape],
        "same start": [beats.start_time, quality.start_time],
        "same channels in motion": list(in_the_motion.channel),
        "columns of beats": list(beats.to_pandas()),
        "columns of stretches": list(beats.stretches()),
        "columns of windows": list(quality.to_pandas()),
        "columns of artifacts": list(artifacts),
    }


def trends(folder):
    record = pt.simulate(120, heart_rate=[66, 82], seed=1).record
    beats = pt.segment(record)
    quality = pt.assess(record)
    minutes = pt.minute_trends(record, beats, quality)
    pulses = pt.pulse_arrivals(record, beats=beats, quality=quality)
    return {
        "same minutes": list(minutes.start_s),
        "rate": list(minutes.heart_rate),
        "pressure": minutes[["systolic_ABP", "diastolic_ABP", "mean_ABP"]].to_numpy(),
        "decided usable": minutes[["usable_II", "usable_ABP", "usable_PLETH"]].to_numpy(),
        "arrival by minute": minutes[["arrival_s_ABP", "arrival_s_PLETH"]].to_numpy(),
        "arrival by channel": pulses.groupby("channel").arrival_s.median().to_numpy(),
        "same from the record alone": len(pt.minute_trends(patient())),
        "columns of minutes": list(minutes),
        "columns of pulses": list(pulses),
    }


def rolling(folder):
    trend = simulate_trend(7200, seed=1)
    steps = pt.rolling_forecast(trend, every=30, lead=5, window=5)
    answered = steps.dropna(subset="map_mmhg")
    lowest = pt.predict_pressure(trend, lead=5, window=5, statistic="lowest", threshold=70)
    return {
        "same origins": list(steps.origin_s),
        "same origins with a forecast": list(answered.origin_s),
        "pressure": answered[["low_mmhg", "map_mmhg", "high_mmhg"]].to_numpy(),
        "columns": list(steps),
        "columns of the lowest": list(lowest.to_pandas()),
    }


def alarm_log(folder):
    record = pt.simulate(120, pauses=[(100, 110)], seed=2).record
    names = [record.name, record.name, "absent"]
    log = pd.DataFrame({"record": names, "type": ["vt", "asystole", "vt"], "time_s": [60, 108, 60]})
    log.to_csv(folder / "log.csv", index=False)
    judged = pt.judge_alarm_log(record, log)
    done = judged[:2]
    return {
        "same status": list(judged.status),
        "same alarms": done[["record", "alarm_type", "alarm_time_s", "verdict"]].to_numpy(),
        "same from a file": list(pt.judge_alarm_log([record], folder / "log.csv").verdict[:2]),
        "same reasons are given": [bool(reason) for reason in judged.reason],
        "columns": list(judged),
    }


def windows(folder):
    for seed in range(4):
        record, beat_time_s, _ = pt.simulate(20, fs=125, seed=seed)
        columns = {channel.name: channel.samples for channel in record.channels}
        table = pd.DataFrame({"time_s": torch.arange(2500).double() / 125} | columns)
        (folder / "ward").mkdir(exist_ok=True)
        table.to_csv(folder / f"ward/bed{seed}.csv", index=False)
        write_beat_annotations(folder / f"ward/bed{seed}.atr", beat_time_s, 125)
    (folder / "marks.csv").write_text("record,start_s,end_s\nbed0,1,2\n")
    options = {"channels": ["ecg", "ABP"], "length_s": 5, "fs": 50, "cache": folder / "cache"}
    if pt.__version__ != "0.2.0":
        options["subjects"] = "record"  # the changelog's upgrade step
    data = pt.WindowDataset(folder / "ward", stride_s=2.5, beats="atr", marks=folder / "marks.csv", **options)
    first = data[0]
    splits = data.split(validation_share=0.25, test_share=0.25, seed=1)
    module = pt.WindowDataModule(folder / "ward", batch_size=3, validation_share=0.25, complete=False, **options)
    module.setup()
    batch = next(iter(module.val_dataloader()))
    return {
        "same data": [len(data), data.subjects, data.skipped, len(data.of_subjects(data.subjects[:1]))],
        "same place": [data[8]["record"], data[8]["subject"], data[8]["start_s"]],
        "close signal": first["signal"][:, ::25],
        "same labels": [first["beats"].nonzero().flatten(), first["marks"].sum()],
        "same splits": {name: split.subjects for name, split in splits.items()},
        "same batch": [batch["signal"].shape, batch["mask"].shape, batch["record"]],
        "same module": {name: len(split) for name, split in module.splits.items()},
    }


def kernels(folder):
    x = waves(2, 3, 12).requires_grad_()
    y = waves(2, 3, 15).flip(-1)
    soft = dtw.soft_distance(x, y, gamma=0.5, divergence=True, metric="sqeuclidean")
    soft.sum().backward()
    series = waves(1, 2, 60)
    distance, start, end = dtw.search(series[..., 20:28], series, k=2)
    return {
        "close soft distance": soft.detach(),
        "close gradient": x.grad[0],
        "close pairwise": dtw.pairwise(x.detach(), y, band=6),
        "close search": distance,
        "same matches": [start, end],
        "close barycenter": dtw.barycenter(y, iterations=3),
    }


def networks(folder):
    BeatNetwork(width=8, lead_width=4, pulse_width=4, context_width=4).save(folder / "beats.pt")
    return {
        "same beats": pt.segment(patient(), model=folder / "beats.pt").channels,
        "same subclass": pt.assess(patient(), model=OwnQuality(gain=2.0)).p_good.shape,
    }


def own_trainer(folder):
    examples = QualityExamples(labels="artifacts", copies=0, onsets="robust")
    cache = folder / "cache"
    data = RecordData(examples, None, 4, cache, validation_share=0.25, test_share=0.25, batch_size=64, seed=0)
    keeper = pl.callbacks.ModelCheckpoint(folder / "checkpoints", monitor="loss/validation")
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(accelerator="cpu", max_epochs=1, callbacks=[keeper], **quiet)
    trainer.fit(QualityTraining(QualityNetwork()), data)
    module = QualityTraining.load_from_checkpoint(keeper.best_model_path)
    (scores,) = trainer.test(module, data, verbose=False)
    batch = trainer.predict(module, data)[0]
    module.best.save(folder / "model.pt")
    return {
        "columns of scores": sorted(scores),
        "columns of predictions": sorted(batch),
        "same records": len(data.table.names),
        "same model": pt.assess(patient(), model=folder / "model.pt").p_good.shape,
    }


def with_model(task, model):
    """What a model file or checkpoint of `task` answers."""
    if task == "beats":
        return {"beats": pt.segment(patient(), model=model).time_s}
    if task == "quality":
        moving = corrupt(patient(), "PLETH", "low_frequency", 12, 30, seed=1)  # to the end, so that no window is mixed
        return {"decided p_good": pt.assess(moving, model=model).p_good}
    return program_0_1.with_model(task, model)


def from_window_cache(cache):
    """The windows of the stored records, plain and graded."""
    beds = ["records/east/bed", "records/west/bed"]
    plain = pt.WindowDataset(beds, ["ecg", "abp"], length_s=4, fs=50, cache=cache)
    graded = pt.WindowDataset(beds[0], ["ppg"], length_s=6, fs=50, min_quality=0.5, cache=cache, beats="detected")
    return {
        "same plain windows": [[item["record"], item["start_s"]] for item in plain],
        "close signal": torch.stack([item["signal"][:, ::40] for item in plain]),
        "same graded windows": [item["start_s"] for item in graded],
        "same number of beats": sum(item["beats"].sum() for item in graded),
    }


PARTS = {
    part.__name__: part
    for part in (signals, modules, results, trends, rolling, alarm_log, windows, kernels, networks, own_trainer)
}
