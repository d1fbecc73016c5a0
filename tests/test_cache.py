from fractions import Fraction

import pytest
import torch

from physiotorch.cache import Cache


@pytest.mark.parametrize("suffix", [".json", ".pt"])
def test_a_value_comes_back_and_a_damaged_file_is_named(tmp_path, suffix):
    cache = Cache(tmp_path / "new", suffix)
    assert cache.get("a") is None
    cache.write("a", {"rows": [1, 2]})
    assert (cache.keys(), "a" in cache, cache.read("a")) == (["a"], True, {"rows": [1, 2]})
    cache.path("a").write_text("{cut")
    assert cache.get("a") is None
    with pytest.raises(ValueError, match=rf"a\{suffix} is damaged"):
        cache.read("a")


def test_only_the_named_classes_are_loaded(tmp_path):
    Cache(tmp_path, ".pt").write("a", [torch.ones(2), Fraction(1, 3)])
    assert Cache(tmp_path, ".pt").get("a") is None
    assert Cache(tmp_path, ".pt", [Fraction]).read("a")[1] == Fraction(1, 3)
