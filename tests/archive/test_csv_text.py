"""CSV bytes against pandas' own."""

import numpy as np
import pandas as pd
import pytest

from physiotorch.results.writing import write_table


@pytest.mark.parametrize("largest", [1e15, np.inf])
def test_every_kind_of_column_is_written_as_pandas_writes_it(tmp_path, largest):
    generator, count = np.random.default_rng(0), 300
    numbers = generator.normal(size=count) * 10.0 ** generator.integers(-6, 10, count)
    numbers[:7] = np.nan, 0, -0.0, -1e-9, 9.99996, -99.99997, 0.03125
    columns = {
        "double": numbers,
        "single": numbers.astype("f4"),
        "ties": np.arange(count) / 160,
        "small": np.resize([9.99996, -9.99996], count),
        "huge": np.resize([1e15, largest, -largest, np.nan, 1.5], count),
        "nothing": np.full(count, np.nan),
        "whole": generator.integers(-5, 5000, count),
        "some": pd.array(np.resize(np.array([1, None, 30], object), count), "Int64"),
        "real": pd.array(np.resize(np.array([1.0, None, 0.25], object), count), "Float64"),
        "valid": pd.array(np.resize(np.array([True, None, False], object), count), "boolean"),
        "text": np.resize(["", "Ä, ÿ", 'a "b"', "nan"], count),
        "names": np.resize(np.array(["II", None, "a\0b"], object), count),
    }
    expected = pd.DataFrame(columns).to_csv(index=False, float_format="{:z.4f}".format, lineterminator="\n").encode()
    for table in (columns, pd.DataFrame(columns)):
        write_table(table, tmp_path / "table.csv")
        assert (tmp_path / "table.csv").read_bytes() == expected
