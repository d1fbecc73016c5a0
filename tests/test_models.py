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
