import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmle as jm
from tests.cases import *

X = design(BASE_X)


@pytest.mark.parametrize(
    "convert",
    [
        lambda v: v.astype(int),
        lambda v: v.astype(np.float32),
        lambda v: v.tolist(),
        lambda v: pd.DataFrame(v).astype("Int64").squeeze(),
        lambda v: pl.DataFrame(v) if v.ndim > 1 else pl.Series(v),
    ],
)
def test_any_column_type_gives_the_float64_result(convert):
    fit = jm.fit(jm.Binomial(), jm.Data(convert(BASE_Y), convert(X)))
    assert fit.params.dtype == np.float64
    np.testing.assert_array_equal(fit.params, jm.fit(jm.Binomial(), BASE).params)


def test_booleans_are_a_response():
    close(jm.fit(jm.Binomial(), jm.Data(BASE_Y > 0, X)).params, BASE_LOGIT)


def test_data_keeps_its_precision():
    assert jm.Data([1_700_000_001]).y[0] == 1_700_000_001


def changed(values, index, value):
    values = np.array(values, dtype=object)
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": BASE_Y + 1}, "0 or 1.*2 in row 2"),
        ({"y": changed(BASE_Y, 4, 7), "trials": 5}, "exceed trials, but has 7 in row 4"),
        ({"y": changed(BASE_Y, 1, -1)}, "negative, but has -1 in row 1"),
        ({"y": BASE_X % 3}, "2 in row 1"),
        ({"y": BASE_X / 13, "trials": 13}, "proportions"),
        ({"y": changed(BASE_Y, 3, np.nan)}, "y must be finite, but has nan in row 3"),
        ({"y": changed(BASE_Y, 3, pd.NA)}, "nan in row 3"),
        ({"y": np.ma.masked_equal(BASE_X, 4) * 0}, "nan in row 3"),
        ({"X": changed(X, (5, 1), np.inf)}, "X must be finite, but has inf in row 5, column 1"),
        ({"X": changed(X, (5, 1), "?")}, r"'\?' in row 5"),
        ({"X": X[:5]}, r"12 rows, but X has shape \(5, 2\)"),
        ({"y": BASE_Y[:, None]}, r"y must have shape \(12,\)"),
        ({"weights": changed(BASE_X, 0, -2)}, "weights must not be negative, but has -2 in row 0"),
        ({"weights": 0}, "no observations"),
        ({"event": BASE_Y}, "does not use event"),
        ({"y": None}, "at least one row"),
    ],
)
def test_bad_data_is_named(columns, message):
    with pytest.raises(jm.DataError, match=message):
        jm.fit(jm.Binomial(), jm.Data(**{"y": BASE_Y, "X": X, **columns}))
