import shutil

import pytest
import torch

from physiotorch.files import digest
from physiotorch.records import simulate_trend
from physiotorch.report.training import worst_window_figures
from physiotorch.training.cache import FeatureCache
from physiotorch.training.data import RecordData
from physiotorch.training.forecast import ForecastExamples
from physiotorch.training.quality import QualityExamples
from tests.compatibility.common import STORED
from tests.helpers import save_record


def set_up(examples, path, simulated, cache):
    data = RecordData(examples, path, simulated, cache, validation_share=0.25, test_share=0, batch_size=None, seed=0)
    data.setup("fit")
    return data


def test_the_subjects_and_classes_of_each_split_are_printed(tmp_path, capsys):
    data = set_up(QualityExamples("artifacts", 0, "robust"), None, 4, tmp_path)
    rows = data.sample("validation")
    bad, good = rows["label"].long().bincount().tolist()
    train, validation, test = capsys.readouterr().out.splitlines()
    assert train.startswith("train: 3 subjects (simulated-")
    assert validation.endswith(f"(simulated-{rows['record'][0]}), {bad + good} rows, {bad} bad, {good} good")
    assert test == "test: no subjects"


@pytest.mark.parametrize("version", [1, 2])
def test_cached_rows_are_split_by_todays_subjects(tmp_path, monkeypatch, version):
    for name in ("p10079700/a", "p10079700/b", "c", "d"):
        path = tmp_path / "ward" / name
        save_record(path.parent, path.name, simulate_trend(5 * 3600), ["subject_id 10079701"] * (name == "c"))
    arguments = ForecastExamples(20, "integral"), tmp_path / "ward", 0, tmp_path / "cache"
    with monkeypatch.context() as earlier:
        earlier.setattr("physiotorch.training.cache.subject_of", lambda source, default, path: default)
        cache = set_up(*arguments).cache
    for entry in cache.entries if version == 1 else []:
        old = entry.file.with_stem(digest(1, "0.1.0", repr(cache.examples), entry.identity))
        torch.save({"subject": entry.name, "table": torch.load(entry.file)["table"]}, old)
        entry.file.unlink()
    monkeypatch.delattr(FeatureCache, "_compute")
    assert set_up(*arguments).table.subjects == ["p10079701", "d", "p10079700", "p10079700"]


def test_the_worst_windows_name_their_record_and_where_it_is_cached_their_time(tmp_path):
    shutil.copytree(STORED / "training/quality/cache", tmp_path / "cache")
    data = set_up(QualityExamples("artifacts", 0, "robust"), None, 5, tmp_path / "cache")  # 0.1.0 cached four
    rows = data.table[torch.arange(data.table.counts.sum()).numpy()]
    p_good = rows["label"].clone()
    p_good[[-1, 0]] = (p_good[[-1, 0]] - torch.tensor([1, 0.9])).abs()
    new, old, *_ = (own.axes[0].get_title() for own in worst_window_figures(rows, p_good, data.table.names).values())
    kind = "ABP" if rows["arterial"][-1] else "PPG"
    assert new.startswith(f"simulated-4\n{kind} at {rows['start_s'][-1]:.0f} s\nlabelled")
    assert rows["start_s"][-1] > 60
    assert old.startswith("simulated-0\nlabelled")
