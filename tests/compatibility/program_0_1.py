"""A program written for release 0.1.0. It must keep running as it is, so never adapt it to a later release.

Each part returns its answers by name. The name's first word says how closely a later release must agree:
`same` exactly, `close` within rounding, `beats` beat for beat, and `columns` by having at least these.
"""

import torch

import physiotorch as pt
from physiotorch import dsp, dtw
from physiotorch.alarms import AlarmNetwork, AlarmType, arima, challenge_score, correlation, preprocessing
from physiotorch.beats import Published
from physiotorch.forecast import TemporalNetwork, hmm
from physiotorch.quality import LevenbergMarquardt, QualityNetwork, Rule
from physiotorch.records import (
    Corruption,
    Kind,
    add_noise,
    corrupt,
    find_records,
    open_record,
    read_beat_times,
    simulate_trend,
    write_beat_annotations,
)
from physiotorch.report.exploration import decomposition_figure, lag_figure, rolling_correlation_figure


def patient():
    """No beat is near an end, where segmenters may rightly differ."""
    return pt.simulate(30, heart_rate=[66, 82], seed=1).record


def restless_patient():
    return corrupt(patient(), "PLETH", Corruption.LOW_FREQUENCY, 12, 18, seed=1)


def alarms():
    """A heart that stops, and a lead that comes off."""
    return [
        pt.simulate(60, pauses=[(52, 60)], second_lead=True, seed=2).record,
        corrupt(pt.simulate(60, second_lead=True, seed=3).record, "II", "interruption", 52, 60),
    ]


def waves(*shape):
    return torch.arange(torch.Size(shape).numel(), dtype=torch.float64).pow(1.5).sin().float().reshape(shape)


def records(folder):
    record, beat_time_s, ectopic = pt.simulate(20, fs=125, ectopic_share=0.2, seed=4)
    noisy = add_noise(record, snr_db=10, channels=["II"], seed=1).crop(5, 10)
    own = pt.Record.from_arrays({"II": record["II"].samples, "Art": record["ABP"].samples}, 125, units={"Art": "mmHg"})
    (folder / "export.csv").write_text("II,ABP\n" + "0.1,80\n0.2,90\n" * 250)
    ((path, name),) = find_records(folder)
    write_beat_annotations(folder / "export.wtw", beat_time_s, 125)
    return {
        "close beat times": beat_time_s,
        "same ectopic": ectopic,
        "close samples": torch.stack([channel.samples[::50] for channel in noisy.channels]),
        "same span": [noisy.start_s, noisy.end_s, noisy.duration_s, noisy["II"].first_sample],
        "same kinds": [channel.kind for channel in own.channels],
        "same pressures": [channel.name for channel in own.only(Kind.ABP).channels],
        "same table": [name, pt.read(path, fs=125).duration_s, open_record(path, fs=125).crop(1, 2).duration_s],
        "close annotations": read_beat_times(folder / "export", "wtw"),
    }


def beats(folder):
    record = patient()
    found, alone = pt.segment([record, record.only("ecg")], device="cpu")
    stream = pt.StreamingSegmenter({"II": "ecg", "ABP": "abp", "PLETH": "ppg"}, fs=250.0)
    chunks = torch.stack([channel.samples for channel in record.channels]).split(2500, -1)
    streamed = [*(stream.push(chunk).time_s for chunk in chunks), stream.flush().time_s]
    samples, estimated = pt.estimate_channel(record, "ABP", stretches_s=[(20, 24)])
    return {
        "beats of all channels": found.time_s,
        "beats of the ECG": alone.time_s,
        "beats by name": pt.segment(record, method="robust").time_s,
        "beats of a stream": torch.cat(streamed),
        "close published": pt.segment(record, method="published").time_s,
        "close published with settings": pt.segment(record, method=Published("inverse", "both", blend=0.1)).time_s,
        "close pan_tompkins": pt.segment(record, method="pan_tompkins").time_s,
        "same shapes": [found.confidence.shape, found.weights.shape, found.intervals_s.shape, samples.shape],
        "same summary": [len(found), found.channels, found.message, 70 < found.heart_rate < 80, bool(estimated.any())],
        "columns": list(found.to_pandas()),
    }


def quality(folder):
    record = restless_patient()
    found = pt.assess(record)
    pulses = found.pulses[found.pulses.channel == "ABP"]
    return {
        "close p_good": found.p_good,
        "close windows": [*found.start_s.tolist(), found.good_share],
        "close pulses": pulses[["onset_s", "sqi1", "sqi2", "sqi3", "sqi4", "systolic", "mean"]].to_numpy()[::4],
        "same grades": list(pulses.grade),
        "same channels": found.channels,
        "same by rule": [pt.assess([record], model=rule)[0].p_good.tolist() for rule in ("rule", Rule(0.9))],
        "columns of windows": list(found.to_pandas()),
        "columns of pulses": list(found.pulses),
    }


def forecast(folder):
    found = pt.predict_pressure(simulate_trend(7200, seed=1))
    (later,) = pt.predict_pressure([simulate_trend(7200, seed=2)], lead=60, lag=80, window=40)
    return {
        "close table": found.to_pandas()[["start_min", "end_min", "map_mmhg", "low_mmhg", "high_mmhg"]].to_numpy(),
        "close probabilities": torch.cat([found.p_bins.flatten(), found.p_below_60, found.p_below_65]),
        "close history": found.history_mmhg,
        "close later": later.map_mmhg,
        "same decision": later.decide([5, 5, 2, 1, 1, 1, 1, 1, 1, 1]),
        "columns": list(found.to_pandas()),
    }


def verdicts(folder):
    found = pt.judge_alarm(alarms(), AlarmType.ASYSTOLE)
    racing = pt.simulate(40, heart_rate=170, seed=5).record
    return {
        "same asystoles": [[own.alarm_type, own.alarm_time_s, own.verdict] for own in found],
        "same tachycardias": [pt.judge_alarm(own, "tachycardia", 30).verdict for own in (racing, patient())],
        "same by the report": [own.verdict for own in pt.judge_alarm(alarms(), "asystole", method="best_per_type")],
        "close score": challenge_score(torch.tensor([True, False, False]), torch.tensor([1.0, 1.0, 0.0])),
        "columns": list(found[0].to_pandas()),
    }


def kernels(folder):
    x, y, series = waves(2, 3, 12).requires_grad_(), waves(2, 3, 15).flip(-1), waves(200)
    dtw.distance(x, y, weights=waves(2, 3).abs() + 0.1, band=6).mean().backward()
    distance, path, path_lengths = dtw.align(x.detach(), y, step="slope", open_end=True)
    chain = torch.tensor([0.5, 0.5]), torch.tensor([[0.9, 0.1], [0.2, 0.8]]), waves(1, 6, 2)
    log_evidence, smoothed, transitions = hmm.smooth(*chain)
    ar, _, _, _ = arima.fit(series, (2, 0, 0))
    return {
        "close gradient": x.grad[0],
        "close distance": distance,
        "same path": path[0, : path_lengths[0]],
        "close hmm": torch.cat([log_evidence, smoothed.flatten(), transitions.flatten()]),
        "same viterbi": hmm.viterbi(*chain),
        "close arima": ar,
        "close correlation": correlation.successive_windows(series, 25),
        "close wander": preprocessing.remove_baseline_wander(series, 125)[::20],
        "close butterworth": dsp.butterworth(series, 125, 5, 15)[::20],
        "close median": dsp.median_filter(series, 5)[::20],
        "close resample": dsp.resample(series, 125, 50)[::10],
    }


def networks(folder):
    QualityNetwork(["sqi1", "sqi2"], hidden=3).save(folder / "quality.pt")
    TemporalNetwork(states=2).save(folder / "forecast.pt")
    AlarmNetwork(penalty=0.01).save(folder / "alarms.pt")
    slope = torch.nn.Parameter(torch.zeros(1))
    optimizer = LevenbergMarquardt([slope])
    for _ in range(4):
        optimizer.step(lambda: (slope - 2) * waves(8))
    return {
        "same quality": pt.assess(patient(), model=folder / "quality.pt").p_good.shape,
        "same forecast": pt.predict_pressure(simulate_trend(), model=folder / "forecast.pt").p_bins.shape,
        "same alarm": pt.judge_alarm(patient(), "vt", model=folder / "alarms.pt").alarm_type,
        "close slope": slope.detach(),
        "same converged": optimizer.converged,
    }


def figures(folder):
    record = patient()
    drawn = [
        pt.segment(record).plot(record),
        pt.assess(record).plot(record),
        pt.predict_pressure(simulate_trend()).plot(),
        pt.judge_alarm(record, "asystole").plot(record),
        decomposition_figure(record["ABP"], 0.8),
        lag_figure(record["ABP"], 0.1),
        rolling_correlation_figure(record["ABP"], record["PLETH"], 2),
    ]
    return {"same types": [type(figure).__name__ for figure in drawn]}


def with_model(task, model):
    """What a model file or checkpoint of `task` answers."""
    if task == "quality":
        return {"close p_good": pt.assess(restless_patient(), model=model).p_good}
    if task == "forecast":
        found = pt.predict_pressure(simulate_trend(7200, seed=1), model=model)
        return {"close pressures": torch.stack([found.low_mmhg, found.map_mmhg, found.high_mmhg])}
    method = {"alarms": "evidence", "alarms_published": "best_per_type"}[task]
    return {"same verdicts": [own.verdict for own in pt.judge_alarm(alarms(), "asystole", method=method, model=model)]}


PARTS = {part.__name__: part for part in (records, beats, quality, forecast, verdicts, kernels, networks, figures)}
