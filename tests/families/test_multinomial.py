import numpy as np
import pytest
from scipy import special

import jaxmle as jm
from tests.cases import *

MODEL = jm.Multinomial(3)
CODES = jm.Data(TABLE.k, TABLE_X)


@pytest.mark.parametrize("method", [None, jm.GSC()], ids=repr)
def test_it_matches_nnet(method):
    agrees_with_r(jm.fit(MODEL, CODES, method=method), R["multinomial"], 1e-5)


def test_a_table_equals_its_expanded_rows():
    table = random_table(0, 3, groups=4).replace(offset=np.arange(8.0).reshape(4, 2) / 9)
    group, code = np.repeat(np.indices((4, 3)).reshape(2, -1), table.y.ravel().astype(int), axis=1)
    rows = jm.Data(code, table.X[group], offset=table.offset[group])
    a, b = jm.fit(MODEL, table), jm.fit(MODEL, rows)
    close([*a.params.flat, *a.cov.flat, a.loglik], [*b.params.flat, *b.cov.flat, b.loglik])
    eta = np.pad(rows.X @ a.params.T + rows.offset, ((0, 0), (1, 0)))
    close(a.loglik, special.log_softmax(eta, axis=1)[np.arange(len(code)), code].sum(), 1e-12)


def test_the_dominant_class_keeps_its_curvature():
    data, params = jm.Data([1]), [[60.0], [0.0]]
    close(jm.loglik(MODEL, params, data), -2 * np.exp(-60), 1e-12)
    close(jm.hessian(MODEL, params, data), np.exp(-60) * np.array([[-2, 1], [1, -1]]), 1e-12)


@pytest.mark.parametrize("method", [None, jm.GSC()], ids=repr)
def test_one_separated_class_is_enough(method):
    data = jm.Data([0, 0, 0, 0, 1, 2, 1, 2, 2, 1, 2, 1] * 10, design(np.tile(BASE_X, 10)))
    data = data.replace(X=np.column_stack([data.X, np.arange(120) // 12]))
    with pytest.warns(jm.FitWarning, match="UNBOUNDED.*separation by column 1 of X;"):
        jm.fit(MODEL, data, method=method)


def test_a_class_that_never_occurs_has_no_estimate():
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        jm.fit(MODEL, jm.Data(TABLE.y, TABLE_X))


def test_bad_codes_are_named():
    for y, message in [([0, 3], "0 to 2, but has 3 in row 1"), ([0.5], "0.5"), ([[1, 2]], "3 col")]:
        with pytest.raises(jm.DataError, match=message):
            jm.fit(MODEL, jm.Data(y))
    with pytest.raises(ValueError, match="number of classes"):
        jm.fit(jm.Multinomial(), CODES)
