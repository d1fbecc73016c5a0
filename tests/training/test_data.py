import pytest
import torch

from physiotorch.beats import BeatNetwork
from physiotorch.quality import QualityNetwork
from physiotorch.quality.features import FEATURES
from physiotorch.records import simulate, simulate_trend
from physiotorch.training.alarms.examples import AlarmExamples
from physiotorch.training.cache import FeatureCache
from physiotorch.training.data import RecordData
from physiotorch.training.forecast.examples import ForecastExamples
from physiotorch.training.quality.examples import QualityExamples
from physiotorch.training.quality.module import worst_window_figures
from tests.datasets.lookalikes import save_lookalike
from tests.helpers import contents, save_record


def set_up(examples, path, simulated, cache, subjects=None, share=0.25):
    data = RecordData(examples, path, simulated, cache, share, 0, batch_size=None, seed=0, subjects=subjects)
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


def test_cached_rows_are_split_by_todays_subjects(tmp_path, monkeypatch):
    for name in ("p10079700/a", "p10079700/b", "c", "d"):
        path = tmp_path / "ward" / name
        save_record(path.parent, path.name, simulate_trend(5 * 3600), ["subject_id 10079701"] * (name == "c"))
    arguments = ForecastExamples(20, "integral"), tmp_path / "ward", 0, tmp_path / "cache"
    set_up(*arguments, share=0)
    monkeypatch.delattr(FeatureCache, "_compute")
    with pytest.raises(ValueError, match="the subject of d is unknown"):
        set_up(*arguments)
    assert set_up(*arguments, "record").table.subjects == ["p10079701", "d", "p10079700", "p10079700"]
    listed = {"c": "ann", "d": "Ann"}
    assert set_up(*arguments, listed).table.subjects == ["Ann", "Ann", "p10079700", "p10079700"]


def test_unknown_subjects_are_refused_before_all_features_are_computed(tmp_path):
    for name in "abc":
        save_record(tmp_path / "ward", name, simulate_trend(5 * 3600))
    with pytest.raises(ValueError, match="the subject of a is unknown"):
        set_up(ForecastExamples(20, "integral"), tmp_path / "ward", 0, tmp_path / "cache")
    assert len(list(tmp_path.glob("cache/records/*"))) == 1


def test_rows_are_never_those_of_a_lookalike_or_of_another_release(tmp_path, monkeypatch):
    def rows(ward):
        return set_up(ForecastExamples(20, "integral"), tmp_path / ward, 0, tmp_path / "cache", share=0).sample("train")

    for seed, ward in enumerate("ab"):
        save_lookalike(tmp_path / ward, simulate_trend(5 * 3600, seed=seed), ["Name: Ann Smith"])
    assert not rows("a")["units"].allclose(rows("b")["units"], equal_nan=True)
    monkeypatch.setattr("physiotorch.records.finding.__version__", "next")
    rows("a")
    assert len(list(tmp_path.glob("cache/records/*"))) == 3
    assert not any(b"Smith" in data for data in contents(tmp_path / "cache").values())


def test_the_worst_windows_name_their_record_and_time(tmp_path):
    data = set_up(QualityExamples("artifacts", 0, "robust"), None, 2, tmp_path)
    rows = data.table[torch.arange(data.table.counts.sum()).numpy()]
    p_good = rows["label"].clone()
    p_good[-1] = 1 - p_good[-1]
    worst, *_ = worst_window_figures(rows, p_good, data.table.names).values()
    kind = "ABP" if rows["arterial"][-1] else "PPG"
    assert worst.axes[0].get_title().startswith(f"simulated-1\n{kind} at {rows['start_s'][-1]:.0f} s\nlabelled")
    assert rows["start_s"][-1] > 60


def cache_key(examples, cache):
    (entry,) = FeatureCache(cache, examples, [None], 1).entries
    return entry.key


def test_rows_of_other_features_are_stale(tmp_path, monkeypatch):
    tasks = QualityExamples("artifacts", 0, "robust"), ForecastExamples(20, "integral")
    quality, forecast = (cache_key(examples, tmp_path) for examples in tasks)
    monkeypatch.setattr("physiotorch.training.quality.examples.FEATURES", (*FEATURES, "new"))
    assert cache_key(tasks[0], tmp_path) != quality
    assert cache_key(tasks[1], tmp_path) == forecast
    monkeypatch.setattr("physiotorch.training.forecast.examples.AGGREGATES", ("mean",))
    assert cache_key(tasks[1], tmp_path) != forecast


@pytest.mark.parametrize(
    ("examples", "upstream"),
    [
        (QualityExamples("rule", 0, "robust"), BeatNetwork),
        (AlarmExamples(for_report=False), BeatNetwork),
        (AlarmExamples(for_report=False), QualityNetwork),
    ],
)
def test_rows_of_another_model_upstream_are_stale(examples, upstream, tmp_path, monkeypatch):
    before = cache_key(examples, tmp_path)
    assert cache_key(examples, tmp_path) == before
    monkeypatch.setattr(upstream, "identity", lambda model: "retrained")
    assert cache_key(examples, tmp_path) != before


def test_rows_with_other_recorded_noise_are_stale(tmp_path):
    examples = AlarmExamples(for_report=False, noise=str(tmp_path / "noise"))
    save_record(tmp_path / "noise", "em", simulate(10).record)
    before = cache_key(examples, tmp_path)
    save_record(tmp_path / "noise", "em", simulate(11).record)
    assert cache_key(examples, tmp_path) != before
