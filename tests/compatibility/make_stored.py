"""Makes `stored/RELEASE` with a checkout of that release. From the repository's root:

    git worktree add ../release-0.2.0 10f98b2
    OMP_NUM_THREADS=1 python -m tests.compatibility.make_stored ../release-0.2.0 [STEP ...]

Without a step, all of `STEPS` are made; `real` needs PHYSIOTORCH_DATA. Run it only to add a release or a case.
A failing test is never mended by making the files again.
"""

import json
import os
import re
import shutil
import sys
import tempfile
from contextlib import chdir
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import wfdb
import yaml

sys.path.insert(0, str(Path(sys.argv[1]).resolve()))

import physiotorch as pt
from physiotorch.training.checkpoints import AtomicFiles
from tests.compatibility import questions, real_records
from tests.compatibility.common import (
    PLACEHOLDER,
    RELEASES,
    STORED,
    lay_out_long_record,
    lay_out_records,
    load,
    plain,
    run,
)

RELEASE = pt.__version__
TARGET = STORED / RELEASE
DATA = Path(os.environ.get("PHYSIOTORCH_DATA", "")).resolve()
QUIET = "trainer=cpu trainer.enable_progress_bar=false ~callbacks.figures"
# For each experiment: its settings, and the epochs after which the run is taken to have been killed.
FIRST_RUNS = {
    "quality": (
        "data.simulated=4 data.batch_size=32 model.network.hidden=4 model.optimizer.lr=0.2 model.patience=4 seed=2",
        [1, -3],
    ),
    "quality_published": ("data.simulated=4 model.network.hidden=2 trainer.max_epochs=6", [1]),
    "forecast": ("data.path=records/trends data.batch_size=8 model.network.states=3 model.iterations=4", [1, 5]),
    "forecast_published": ("data.simulated=8 model.network.states=2 model.iterations=4 model.restarts=1", [1]),
    "alarms": ("data.simulated=10 data.validation_share=0 trainer.max_epochs=30", [24]),
    "alarms_published": ("data.simulated=10", [0]),  # it has only the one epoch
}
RUNS = {
    "0.1.0": FIRST_RUNS,
    "0.2.0": {
        # Long enough that the tiny network finds a clean record's beats.
        "beats": (
            "data.simulated=2 data.validation_share=0 data.batch_size=8 data.batches=5 trainer.max_epochs=80"
            " model.network.width=8 model.network.lead_width=8 model.network.pulse_width=4"
            " model.network.context_width=4",
            [-2],
        ),
        "quality": (
            "data.simulated=4 data.validation_share=0 data.batch_size=32 model.network.hidden=4"
            " model.optimizer.lr=0.05 trainer.max_epochs=12",
            [-3],
        ),
        "forecast": FIRST_RUNS["forecast"],
        "alarms": FIRST_RUNS["alarms"],
    },
}
RUNS["0.3.0"] = RUNS["0.2.0"] | {
    "beats": (
        RUNS["0.2.0"]["beats"][0] + " rhythm.init=null rhythm.data.copies=0 rhythm.trainer.max_epochs=12"
        " rhythm.model.network.width=8 rhythm.model.network.lead_width=8 rhythm.model.network.candidate_width=8",
        [78],
    ),
    "forecast": ("data.simulated=8 data.batch_size=64 model.network.states=3 model.iterations=4", [5]),
    "alarms_published": FIRST_RUNS["alarms_published"],
    "windows": (
        "data.simulated=4 data.validation_share=0 data.test_share=0 model.network.features=scratch"
        " model.network.width=4 trainer.max_epochs=4",
        [1],
    ),
}
# Each command gets two records of one name, so that the second is renamed.
OUTPUTS = {
    "score": ["records/east/bed", "records/west/bed"],
    "alarms": ["records/east/bed", "records/west/bed"],
    "forecast": ["records/east/trend", "records/west/trend"],
}
# Small batches, so that each part of the long record is a file of its own.
KILLED_CALL = ["score", "records/east/bed", "records/long/stay", "records/west/bed", "run.batch_mb=0.5", "--out", "out"]


def write(name, value):
    text = json.dumps(plain(value), indent=1)
    text = re.sub(r"\[\n[^\[\]{}]*\]", lambda row: re.sub(r"\n *", " ", row[0]), text)  # an innermost list on one line
    (TARGET / f"{name}.json").write_text(text + "\n")


def copy(source, target):
    (TARGET / target).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, TARGET / target)


def copy_folder(source, target):
    shutil.rmtree(TARGET / target, ignore_errors=True)
    shutil.copytree(source, TARGET / target)


def copy_outputs(target):
    copy_folder("out", target)
    for receipt in (TARGET / target).rglob("*.json"):
        receipt.write_text(receipt.read_text().replace(str(Path.cwd().resolve()), PLACEHOLDER))


def make_records():
    def save(path, record, comments=()):
        path = STORED / "records" / path
        path.parent.mkdir(parents=True, exist_ok=True)
        signals = np.stack([channel.samples.double() for channel in record.channels], 1)
        names, units = zip(*((channel.name, channel.unit) for channel in record.channels), strict=True)
        options = {"fmt": ["16"] * len(names), "comments": list(comments), "write_dir": str(path.parent)}
        wfdb.wrsamp(path.name, record.channels[0].fs, list(units), list(names), signals, **options)

    # With these seeds no beat is near an end, where segmenters may rightly differ.
    save("east/bed", pt.simulate(24, fs=125, seed=7).record, ["Asystole"])
    save("west/bed", pt.simulate(24, fs=125, heart_rate=90, pauses=[(17, 24)], seed=8).record, ["Asystole"])
    for seed, ward in enumerate(("east", "west")):
        save(f"{ward}/trend", pt.records.simulate_trend(7200, seed=seed))
    for seed in range(4):
        save(f"trends/{seed}", pt.records.simulate_trend(6 * 3600, seed=seed))


def make_run(name, overrides, kills):
    """Train without a break, and keep the checkpoints that a kill would have left."""
    command, checkpoints = ["train", f"experiment={name}", *overrides.split(), *QUIET.split()], []
    save = AtomicFiles.save_checkpoint

    def keep(self, checkpoint, path, storage_options=None):
        save(self, checkpoint, path)
        checkpoints.append(shutil.copyfile(path, f"{name}-{len(checkpoints)}.ckpt"))

    shutil.rmtree("runs", ignore_errors=True)
    with mock.patch.object(AtomicFiles, "save_checkpoint", keep):
        assert run(*command) == 0
    (model,) = Path("runs").rglob("model.pt")
    if rhythm := next(model.parent.glob("rhythm/*/checkpoints/last.ckpt"), None):
        copy(rhythm, f"training/{name}/rhythm.ckpt")
        checkpoints = [path for path in checkpoints if load(path)["physiotorch"]["task"] == name]
    copy(model, f"training/{name}/model.pt")
    epochs = [range(len(checkpoints))[kill] for kill in kills]
    for epoch in epochs:
        copy(checkpoints[epoch], f"training/{name}/epoch-{epoch}.ckpt")
    if (RELEASE, name) == (
        "0.1.0",
        "quality",
    ):  # one kill before the best epoch, and one while the run waits for a better one
        first, last = (load(checkpoints[epoch])["state_dict"] for epoch in epochs)
        end = load(checkpoints[-1])["state_dict"]
        assert first["best_loss"] > last["best_loss"] == end["best_loss"]
        assert last["stale_epochs"] > 0
        assert end["finished"]
    return {"command": command, "folder": model.parent.as_posix(), "epochs": len(checkpoints), "killed_after": epochs}


def make_training():
    shutil.rmtree(TARGET / "training", ignore_errors=True)
    write("training", {name: make_run(name, *settings) for name, settings in RUNS[RELEASE].items()})


def make_outputs():
    for command, inputs in OUTPUTS.items():
        assert run(command, *inputs, "--out", "out") == 0
    copy_outputs("out")
    write("outputs", OUTPUTS)


def make_killed_outputs():
    """The folder as a kill would leave it: one record done, two parts of the long one, and the last not begun."""
    if RELEASE != "0.2.0":  # 0.1.0 kept no parts, and parts of any release are computed again
        return
    checkpoint_class = import_module("physiotorch.archive.checkpoint").Checkpoint
    extend = checkpoint_class.extend

    def keep(checkpoint, results):
        extend(checkpoint, results)
        if len(checkpoint) == 2:
            copy_outputs("killed_out")

    lay_out_long_record(Path.cwd())
    assert run("score", "records/east/bed", "--out", "out") == 0  # in one call, the longest would go first
    with mock.patch.object(checkpoint_class, "extend", keep):
        assert run(*KILLED_CALL) == 0
    assert list(TARGET.glob("killed_out/.physiotorch/score/*.parts/*.pt"))
    write("killed_outputs", KILLED_CALL)


def make_answers():
    for task in ("quality", "alarms"):
        copy(Path(pt.__file__).with_name("weights") / f"{task}.pt", f"shipped/{task}.pt")
    models = {}
    for path in sorted([*TARGET.glob("shipped/*"), *TARGET.glob("training/*/*.*")]):
        task = load(path)["physiotorch"]["task"]
        if task == "rhythm":  # it answers through its beat model's file
            continue
        models[path.relative_to(TARGET).as_posix()] = {
            "task": task,
            "answers": questions.with_model(RELEASE, task, path),
        }
    write("models", models)


def make_layouts():
    """One as a user writes it, and the same as `info` writes it again."""
    if RELEASE < "0.3.0":  # they had none
        return
    (TARGET / "corrections.yaml").write_text(yaml.safe_dump(questions.CORRECTIONS))
    questions.with_layout(Path.cwd(), TARGET / "corrections.yaml")
    assert run("info", "export.csv", "--layout", TARGET / "corrections.yaml", "--write-layout", "l.yaml") == 0
    copy("l.yaml", "written.yaml")
    write(
        "layouts",
        {name: questions.with_layout(Path.cwd(), TARGET / name) for name in ("corrections.yaml", "written.yaml")},
    )


def make_manual():
    """The code of its pages, and the names of its API page. Only the latest release's are kept."""
    if RELEASES[-1] != RELEASE:
        return
    checkout = Path(pt.__file__).parents[1]
    pages = {path.stem: path.read_text() for path in [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]}
    for name, page in pages.items():
        if "```python" in page or 'title="Output"' in page:
            (TARGET / "manual").mkdir(exist_ok=True)
            (TARGET / f"manual/{name}.txt").write_text("\n".join(re.findall(r"```\w.*?```\n", page, re.DOTALL)))
    top, packages = pages["api"].split("## Packages")
    for name, package in {"Results": "results", "Alignment": "dtw", "Matches": "dtw"}.items():
        top = top.replace(f"`{name}`", f"`{package}.{name}`")
    rows = [("", row) for row in re.findall(r"^\| `.*", top, re.MULTILINE)]
    rows += re.findall(r"^\| `(\S+)` \| (.*) \|", packages, re.MULTILINE)
    write("api", [f"{package}.{name}".lstrip(".") for package, cell in rows for name in re.findall("`(.*?)`", cell)])


def make_real_answers():
    write("real_alarms", real_records.alarm_answers(DATA, real_records.alarm_names(DATA), model=None))
    write("real_quality", real_records.quality_answers(DATA, real_records.quality_names(DATA), model=None))


STEPS = {
    "training": make_training,
    "outputs": make_outputs,
    "killed": make_killed_outputs,
    "manual": make_manual,
    "answers": make_answers,
    "layouts": make_layouts,
    "real": make_real_answers,
}


def main():
    steps = sys.argv[2:] or list(STEPS)
    if RELEASE not in RELEASES:
        sys.exit(f"expected a checkout of {' or '.join(RELEASES)}, got {RELEASE} in {pt.__path__[0]}")
    if not set(steps) <= set(STEPS):
        sys.exit(f"the steps are {', '.join(STEPS)}, got {' '.join(steps)}")
    if "real" in steps and not real_records.alarm_names(DATA):
        sys.exit("set PHYSIOTORCH_DATA to the folder of real recordings")
    if not (STORED / "records").exists():  # all releases' receipts know these very files
        make_records()
    TARGET.mkdir(exist_ok=True)
    for step in steps:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            lay_out_records(Path(folder))
            STEPS[step]()


if __name__ == "__main__":
    main()
