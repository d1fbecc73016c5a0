"""What is asked of a stored model or layout, by its own release and by every later one.

The first word of an answer's name says how `common.assert_answers` compares it.
"""

import torch

import physiotorch as pt
from physiotorch.records import corrupt, simulate_trend

EXPORT = "Zeit;Pads;P1;Trigger\n" + "".join(
    f"02/03/24 08:00:{i / 50:06.3f};{i % 50 / 40};{0.1 + i % 50 / 1000};0\n".replace(".", ",") for i in range(200)
)
CORRECTIONS = {
    "version": 1,
    "time": {"column": "Zeit", "format": "%d/%m/%y %H:%M:%S,%f", "zone": "Europe/Berlin"},
    "ignore": ["Trig*"],
    "decimal": ",",
    "groups": [
        {
            "columns": ["Pads"],
            "channels": {"Pads": "ecg", "P1": {"kind": "abp", "unit": "kPa", "scale": 100, "name": "ART"}},
        }
    ],
}


def patient():
    """No beat is near an end, where segmenters may rightly differ."""
    return pt.simulate(30, heart_rate=[66, 82], seed=1).record


def alarms():
    """A heart that stops, and a lead that comes off."""
    return [
        pt.simulate(60, pauses=[(52, 60)], second_lead=True, seed=2).record,
        corrupt(pt.simulate(60, second_lead=True, seed=3).record, "II", "interruption", 52, 60),
    ]


def with_model(release, task, model):
    """What a model file or checkpoint of `task` answers."""
    if task == "beats":
        return {"beats": pt.segment(patient(), model=model).time_s}
    if task == "quality" and release == "0.1.0":
        moving = corrupt(patient(), "PLETH", "low_frequency", 12, 18, seed=1)
        return {"close p_good": pt.assess(moving, model=model).p_good}
    if task == "quality":
        moving = corrupt(patient(), "PLETH", "low_frequency", 12, 30, seed=1)  # to the end, so that no window is mixed
        return {"decided p_good": pt.assess(moving, model=model).p_good}
    if task == "windows":
        return {"close p_AF": pt.predict_windows(patient(), model).p_AF.to_numpy()}
    if task == "forecast":
        found = pt.predict_pressure(simulate_trend(7200, seed=1), model=model)
        return {"close pressures": torch.stack([found.low_mmhg, found.map_mmhg, found.high_mmhg])}
    method = {"alarms": "evidence", "alarms_published": "best_per_type"}[task]
    return {"same verdicts": [own.verdict for own in pt.judge_alarm(alarms(), "asystole", method=method, model=model)]}


def with_layout(folder, layout):
    """How the export is read."""
    (folder / "export.csv").write_text(EXPORT)
    record = pt.read(folder / "export.csv", layout=layout)
    return {
        "same channels": [[channel.name, str(channel.kind), channel.unit] for channel in record.channels],
        "same start": record.start_time.isoformat(),
        "close samples": [channel.samples[::20].tolist() for channel in record.channels],
    }
