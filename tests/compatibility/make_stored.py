"""Makes `stored/` with release 0.1.0, from simulated records. From the repository's root:

    git worktree add ../release-0.1.0 3259f9a
    OMP_NUM_THREADS=1 python -m tests.compatibility.make_stored ../release-0.1.0

Run it only to add a case. A failing test is never mended by making the files again.
"""

import json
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

sys.path.insert(0, str(Path(sys.argv[1]).resolve()))

import physiotorch as pt
from physiotorch.training.checkpoints import AtomicFiles
from tests.compatibility import program, surface
from tests.compatibility.common import PLACEHOLDER, STORED, lay_out_records, load, plain

MODULES = (
    *("", ".dtw", ".records", ".dsp", ".beats", ".quality", ".forecast", ".forecast.hmm", ".cli"),
    *(".alarms", ".alarms.arima", ".alarms.correlation", ".alarms.preprocessing"),
)
FIGURES = ("decomposition_figure", "lag_figure", "rolling_correlation_figure")
QUIET = "trainer=cpu trainer.enable_progress_bar=false ~callbacks.figures"
# For each experiment: its settings, and the epochs after which the run is taken to have been killed.
RUNS = {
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
CACHED = ("quality", "forecast")
# Each command gets two records of one name, so that the second is renamed.
OUTPUTS = {
    "score": ["records/east/bed", "records/west/bed"],
    "alarms": ["records/east/bed", "records/west/bed"],
    "forecast": ["records/east/trend", "records/west/trend"],
}


def write(name, value):
    text = json.dumps(plain(value), indent=1)
    text = re.sub(r"\[\n[^\[\]{}]*\]", lambda row: re.sub(r"\n *", " ", row[0]), text)  # an innermost list on one line
    (STORED / f"{name}.json").write_text(text + "\n")


def copy(source, target):
    (STORED / target).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, STORED / target)


def make_surface():
    modules = [import_module(f"physiotorch{name}") for name in MODULES]
    paths = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    paths += [f"physiotorch.report.exploration.{name}" for name in FIGURES]
    write("names", {path: surface.describe(surface.find(path)) for path in paths})
    write("commands", surface.commands())

    def options(group):
        return sorted(path.stem for path in (surface.conf_folder() / group).glob("*.yaml"))

    calls = ["score", "forecast", "alarms", "train", "train data=records"]
    calls += [f"train {group}={name}" for group in ("experiment", "trainer", "callbacks") for name in options(group)]
    calls += [f"train data={name.partition('_')[0]} model={name}" for name in options("model")]
    sweeps = ("quality_hidden_sizes", "quality_leave_one_out")
    calls += [f"train experiment={name} --cfg hydra --package hydra.sweeper.params" for name in sweeps]
    write("settings", {call: surface.settings(call) for call in calls})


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
        assert surface.run(*command) == 0
    (model,) = Path("runs").rglob("model.pt")
    copy(model, f"training/{name}/model.pt")
    epochs = [range(len(checkpoints))[kill] for kill in kills]
    for epoch in epochs:
        copy(checkpoints[epoch], f"training/{name}/epoch-{epoch}.ckpt")
    if name == "quality":  # one kill before the best epoch, and one while the run waits for a better one
        first, last = (load(checkpoints[epoch])["state_dict"] for epoch in epochs)
        end = load(checkpoints[-1])["state_dict"]
        assert first["best_loss"] > last["best_loss"] == end["best_loss"]
        assert last["stale_epochs"] > 0
        assert end["finished"]
    if name in CACHED:
        shutil.copytree("runs/cache", STORED / "training" / name / "cache")
    if name == "quality":  # they would double its size, and those of the forecast show that they are reused
        shutil.rmtree(STORED / "training/quality/cache/tables")
    return {"command": command, "folder": model.parent.as_posix(), "epochs": len(checkpoints), "killed_after": epochs}


def make_outputs():
    for command, inputs in OUTPUTS.items():
        assert surface.run(command, *inputs, "--out", "out") == 0
    shutil.copytree("out", STORED / "out")
    for receipt in (STORED / "out").rglob("*.json"):
        receipt.write_text(receipt.read_text().replace(str(Path.cwd().resolve()), PLACEHOLDER))
    write("outputs", OUTPUTS)


def make_answers():
    for task in ("quality", "alarms"):
        copy(Path(pt.__file__).with_name("weights") / f"{task}.pt", f"shipped/{task}.pt")
    models = {}
    for path in sorted([*STORED.glob("shipped/*"), *STORED.glob("training/*/*.*")]):
        task = load(path)["physiotorch"]["task"]
        models[path.relative_to(STORED).as_posix()] = {"task": task, "answers": program.with_model(task, path)}
    write("models", models)
    write("program", {name: part(Path(tempfile.mkdtemp(dir="."))) for name, part in program.PARTS.items()})


def main():
    if pt.__version__ != "0.1.0":
        sys.exit(f"expected a checkout of release 0.1.0, got {pt.__version__} in {pt.__path__[0]}")
    shutil.rmtree(STORED, ignore_errors=True)
    make_records()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        lay_out_records(Path(folder))
        make_surface()
        write("training", {name: make_run(name, *run) for name, run in RUNS.items()})
        make_outputs()
        make_answers()


if __name__ == "__main__":
    main()
