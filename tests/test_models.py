import pytest
import torch

from physiotorch.models import load_model
from physiotorch.quality import QualityNetwork


class Trap:
    def __reduce__(self):
        return pytest.fail, ("code in a model file ran",)


def test_a_saved_model_comes_back(tmp_path):
    network, inputs = QualityNetwork(["sqi2", "noise"], hidden=3, monotone=False), torch.rand(5, 40)
    network.save(tmp_path / "a.pt")
    torch.testing.assert_close(load_model(QualityNetwork, tmp_path / "a.pt")(inputs), network(inputs))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "format version 99"),
        ({"task": "forecast"}, "got one for forecast"),
        ({"state": {}}, "damaged"),
        ({"settings": Trap()}, "another file"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, change, cause):
    torch.save({"physiotorch": QualityNetwork().stored()["physiotorch"] | change}, tmp_path / "bad.pt")
    with pytest.raises(ValueError, match=f"bad.pt: .*{cause}"):
        load_model(QualityNetwork, tmp_path / "bad.pt")


class Sharp(QualityNetwork):
    def __init__(self, gain, **options):
        super().__init__(**options)
        self.gain = gain


def test_a_subclass_comes_back_only_as_itself(tmp_path):
    network = Sharp(3.0, hidden=2)
    network.save(tmp_path / "a.pt")
    loaded = load_model(Sharp, tmp_path / "a.pt")
    assert (loaded.gain, loaded.identity()) == (3.0, network.identity())
    loaded = Sharp(4.0, hidden=2)
    loaded.load_state_dict(network.state_dict())
    assert loaded.identity() != network.identity()
    with pytest.raises(ValueError, match=r"a\.pt: the model is a .*Sharp"):
        load_model(QualityNetwork, tmp_path / "a.pt")
    with pytest.raises(ValueError, match=r"Sharp: a model file can hold only numbers"):
        Sharp(torch.nn.ReLU()).save(tmp_path / "b.pt")


def test_the_class_that_a_file_names_is_never_imported(tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    torch.save({"physiotorch": QualityNetwork().stored()["physiotorch"] | {"class": "trap.Net"}}, tmp_path / "a.pt")
    with pytest.raises(ValueError, match=r"a\.pt::trap\.Net"):
        load_model(QualityNetwork, tmp_path / "a.pt")


@pytest.mark.parametrize(("name", "cause"), [("torch.nn.Linear", "expected a subclass"), ("absent.Net", "PYTHONPATH")])
def test_a_wrong_class_is_refused(tmp_path, name, cause):
    with pytest.raises(ValueError, match=rf"a\.pt: .*{cause}"):
        load_model(QualityNetwork, f"{tmp_path / 'a.pt'}::{name}")
