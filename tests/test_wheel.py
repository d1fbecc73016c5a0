import os
import subprocess
import sys
import zipfile
from pathlib import Path

from physiotorch.records import simulate, simulate_trend
from tests.helpers import save_record

ROOT = Path(__file__).parents[1]
PROGRAM = """
import physiotorch
from physiotorch.cli import main

assert "site" in physiotorch.__path__[0].split("/"), physiotorch.__path__
for call in (
    "demo",
    "score bed --out scored",
    "forecast trend --out forecast",
    "alarms bed --type vt --out alarms",
    "train experiment=forecast data.simulated=4 model.iterations=2 out=run",
):
    assert main(call.split()) == 0, call
"""


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "-nw", "-o", tmp_path, ROOT], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = set(wheel.namelist())
    assert "<3.14" in next(tmp_path.glob("site/*/METADATA")).read_text()
    assert {f"physiotorch/{path.relative_to(ROOT)}" for path in ROOT.glob("conf/**/*.yaml")} <= packed
    assert {str(path.relative_to(ROOT)) for path in ROOT.glob("physiotorch/**/*.[pt][tx]*")} <= packed

    save_record(tmp_path, "bed", simulate(30).record)
    save_record(tmp_path, "trend", simulate_trend())
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=os.environ | {"PYTHONPATH": "site"}, check=True)
    results = ("demo/demo.html", "scored/bed.pulses.csv", "forecast/forecast.csv", "alarms/alarms.csv", "run/model.pt")
    assert all((tmp_path / name).stat().st_size for name in results)


def test_scoring_does_not_import_lightning():
    check = "import sys, physiotorch.archive.reporting; sys.exit('pytorch_lightning' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
