"""`python -m benchmarks.beats_stages DATA`: what the beats lose when one stage of the method is left out."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import physiotorch as pt
from benchmarks.beats_accuracy import held_out, in_motion
from physiotorch.beats import CONFIDENT, timing
from physiotorch.beats.detector import BeatDetector
from physiotorch.metrics import boundary_errors_s
from physiotorch.records import corrupt
from physiotorch.training.beats.scores import score_times, segmenter

HIDDEN_S = (60.0, 90.0)  # the stretch in which the ECG is removed
NOISE_S = (750.0, 1050.0)  # training takes its noise from the first 713 s
STRIP_S = 30


def main(root: Path) -> None:
    sets = {name: held_out(root / name) for name in ("challenge2014", "tele")}
    sets["motion at 0 dB"] = [in_motion(item, pt.read(root / "nstdb-noise/em")) for item in held_out(root / "mitdb")]
    clean = [pt.read(path).crop(0, 150) for path in sorted((root / "challenge2014-clean").glob("*.hea"))]
    without_ecg = [corrupt(record, record.channels[0].name, "interruption", *HIDDEN_S) for record in clean]
    tracks = [c for name in ("em", "ma", "bw") for c in pt.read(root / "nstdb-noise" / name).crop(*NOISE_S).channels]
    strips = [part for track in tracks for part in track.samples.split(round(STRIP_S * track.fs))]
    noise = [pt.Record.from_arrays({"II": strip}, tracks[0].fs) for strip in strips]

    whole = BeatDetector.choose(None)
    changes = timing._transit_changes
    stages = {
        "nothing": (whole, nullcontext()),
        "rescoring": (replace(whole, rescoring=False), nullcontext()),
        "rhythm prior": (replace(whole, rhythm=False), nullcontext()),
        "transit regression": (whole, patch.object(timing, "_transit_changes", lambda *given: 0 * changes(*given))),
        "support of the confidence": (whole, patch("physiotorch.beats.detector.DOUBT", 0.0)),
    }
    table = {}
    for stage, (detector, left_out) in stages.items():
        segment = segmenter(detector)
        with left_out:
            row = {
                name: score_times(data, [beats.time_s.numpy() for beats in segment([item.record for item in data])])[1]
                for name, data in sets.items()
            }
            errors_s = [
                boundary_errors_s(true.time_s[(true.time_s > HIDDEN_S[0]) & (true.time_s < HIDDEN_S[1])], found.time_s)
                for true, found in zip(segment(clean), segment(without_ecg), strict=True)
            ]
            row["ms without the ECG"] = 1000 * np.concatenate(errors_s).mean()
            confidence = torch.cat([beats.confidence for beats in segment(noise)])
            table[stage] = row | {"confident beats in noise": int((confidence >= CONFIDENT).sum())}
    print(pd.DataFrame(table).T.round(2).rename_axis("left out").to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
