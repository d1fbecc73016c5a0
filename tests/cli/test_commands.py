import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import wfdb

from physiotorch.archive import scoring
from physiotorch.metrics import beat_score, tally
from physiotorch.records import read_beat_times, simulate, write_beat_annotations
from tests.helpers import run, save_record


def save(folder, name="bed", seconds=30):
    record, beat_s, _ = simulate(seconds)
    save_record(folder, name, record)
    write_beat_annotations(folder / f"{name}.atr", beat_s, 250)
    return beat_s


def test_score_writes_beats_annotations_and_a_summary(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    true_s = save(tmp_path / "ward=é #1, a" / "=night")
    assert run("score", "ward=é #1, a", "--out", "out=1") == 0
    summary = pd.read_csv("out=1/summary.csv").iloc[0]
    beats = pd.read_csv("out=1/=night/bed.beats.csv")
    assert (summary.record, summary.status, summary.beats, summary.format_version) == (
        "'=night/bed",
        "ok",
        len(beats),
        1,
    )
    weights = ["weight_II", "weight_ABP", "weight_PLETH"]
    assert list(beats) == ["time_s", "interval_s", "confidence", *weights, "type", "supraventricular"]
    assert beat_score([tally(true_s, beats.time_s, 0.02)]) > 97
    pulses, windows = (pd.read_csv(f"out=1/=night/bed.{name}.csv") for name in ("pulses", "windows"))
    assert windows[["start_s", "end_s"]].to_numpy().tolist() == 2 * [[s, s + 6] for s in range(0, 30, 6)]
    assert (windows.p_good > 0.5).all()
    assert pulses.groupby("channel").valid.count().to_dict() == {"ABP": (pulses.channel == "ABP").sum(), "PLETH": 0}
    annotation = wfdb.rdann("out=1/=night/bed", "wtw")
    np.testing.assert_allclose(annotation.sample / annotation.fs, beats.time_s, atol=0.0021)


def test_bad_records_fail_alone(tmp_path, monkeypatch):
    for name, seconds in [("cut", 30), ("good", 30), ("odd", 31), ("short", 1)]:
        save(tmp_path, name, seconds)
    (tmp_path / "cut.dat").write_bytes(b"\0" * 100)
    analyze = scoring.map_cardiac

    def fragile(on_device, spans, *options):
        if any(span.record.name == "odd" for span in spans):
            raise MemoryError("too big")
        return analyze(on_device, spans, *options)

    monkeypatch.setattr(scoring, "map_cardiac", fragile)
    assert run("score", tmp_path, tmp_path / "absent", "--out", tmp_path / "out") == 1
    summary = pd.read_csv(tmp_path / "out/summary.csv", index_col="record")
    assert summary.index[summary.status == "ok"].tolist() == ["good"]
    for name, cause in [("absent", "absent"), ("cut", "truncated"), ("odd", "too big"), ("short", "at least 2 s")]:
        assert cause in summary.message[name]
    assert sorted(path.name for path in (tmp_path / "out").glob("[!.]*")) == [
        "good.artifacts.csv",
        "good.beats.csv",
        "good.episodes.csv",
        "good.pulses.csv",
        "good.stretches.csv",
        "good.trends.csv",
        "good.windows.csv",
        "good.wtw",
        "summary.csv",
    ]


def test_settings_and_kinds_take_effect(tmp_path):
    save(tmp_path)
    options = ["--kind", "PLETH=other", "--kind", "elsewhere=ecg", "beats.method=pan_tompkins"]
    assert run("score", tmp_path / "bed", "--out", tmp_path, *options) == 0
    assert pd.read_csv(tmp_path / "bed.beats.csv").filter(like="weight").mean().to_dict() == {
        "weight_II": 1,
        "weight_ABP": 0,
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["beats.method=fast"], "method must be one of"),
        (["beats=3"], "beats.method"),
        (["beats.speed=1"], "beats.speed"),
        (["+beats.speed=1"], "not added"),
        (["quality.model=absent.pt"], "absent.pt: the model file is missing"),
        (["--device", "abacus"], "device must be"),
        (["--kind", "II=heart"], "CHANNEL=KIND"),
        ([], "no WFDB record"),
    ],
)
def test_a_wrong_call_has_status_2(tmp_path, capsys, words, message):
    assert run("score", tmp_path, "--out", tmp_path / "out", *words) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_demo(tmp_path, capsys):
    assert run("demo", "--out", tmp_path) == 0
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    ours, baseline = (int(line.split()[1]) for line in capsys.readouterr().out.splitlines()[:2])
    assert ours >= 44 > baseline
    page = (tmp_path / "demo.html").read_text()
    assert all(
        part in page for part in ("Flutter Fib alarm: true", "Pressure forecast", "paced beats", "rolling forecast")
    )
    assert pd.read_csv(tmp_path / "summary.csv").beats[0] == len(pd.read_csv(tmp_path / "demo.beats.csv"))


def test_evaluate(tmp_path, capsys):
    save(tmp_path)
    assert run("evaluate", "beats", tmp_path) == 0
    assert "robust: score 100.00" in capsys.readouterr().out
    (tmp_path / "bed.atr").unlink()
    assert run("evaluate", "beats", tmp_path) == 2


def test_help_does_not_import_torch():
    call = [sys.executable, "-X", "importtime", "-m", "physiotorch", "score", "--help"]
    result = subprocess.run(call, capture_output=True, text=True, check=True)
    assert "--out DIR" in result.stdout
    assert " torch" not in result.stderr


def test_score_on_real_recordings(data, tmp_path):
    assert run("score", data / "challenge2014-clean", "--out", tmp_path) == 0
    headers = (data / "challenge2014-clean").glob("*.hea")
    tallies = [tally(read_beat_times(p), pd.read_csv(tmp_path / f"{p.stem}.beats.csv").time_s) for p in headers]
    assert beat_score(tallies) >= 99.9
