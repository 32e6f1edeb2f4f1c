import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

import jaxmle as jm
from jaxmle.likelihood import rows
from jaxmle.likelihood.products import crossproduct
from jaxmle.numerics.constraints import eliminate
from jaxmle.numerics.linalg import invert_upper, positive_inverse
from jaxmle.tracing.batching import in_cache_sized_batches
from tests.cases import close

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 3, 12, 60])
def test_inverses_match_numpy(size):
    rng = np.random.default_rng(size)
    A = rng.normal(size=(size + 5, size)) * 10.0 ** rng.integers(-8, 8, size)
    root, pivot = jax.jit(positive_inverse)(A.T @ A)
    close((A @ root).T @ (A @ root), np.eye(size), atol=1e-10)
    assert pivot.min() > 0
    upper = np.linalg.qr(rng.normal(size=(size + 5, size)), mode="r")
    close(jax.jit(invert_upper)(upper), np.linalg.inv(upper), atol=1e-12)


@pytest.mark.parametrize("columns", [40, 41])
def test_a_batch_of_weights_gives_numpys_products_at_any_width(columns):
    X = np.random.default_rng(0).normal(size=(30, columns))
    found = jax.jit(jax.vmap(crossproduct, (None, 1)))(X, X[:, :2])
    close(found, [X.T * X[:, j] @ X for j in range(2)], atol=1e-12)


@pytest.mark.parametrize("room", [0, 2**26])
def test_blocks_of_a_wide_design_are_whitened_once_or_in_turn(room, monkeypatch):
    for name, value in {"BLOCK_ROWS": 16, "WHOLE_ROWS": 32, "MOST_STORED_ELEMENTS": room}.items():
        monkeypatch.setattr(rows, name, value)
    X = np.random.default_rng(0).normal(size=(70, 70))

    def total(X):
        whitened = rows.Rows(jm.Data(X[0], X, weights=jnp.ones(70)), X[0], X)
        return whitened.reduce(lambda block: block.weights @ block.X)

    close(jax.jit(total)(X), ((X - X[0]) @ X).sum(0))


@pytest.mark.parametrize("size", [3, 12, 60])
def test_an_indefinite_matrix_is_flagged_and_made_definite(size):
    A = np.random.default_rng(size).normal(size=(size, size))
    root, pivot = jax.jit(positive_inverse)(A + A.T)
    assert pivot.min() < 0
    assert np.linalg.matrix_rank(root) == size


@pytest.mark.parametrize("seed", range(10))
def test_elimination_spans_scipys_null_space_despite_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    C = rng.normal(size=(4, 2)) @ rng.normal(size=(2, 5))
    d, rest = C @ rng.normal(size=5), (jnp.eye(5), jnp.zeros(5, bool))
    basis, origin, solved, consistent = jax.jit(eliminate)(C, d, *rest)
    assert consistent
    assert np.linalg.matrix_rank(basis) == null_space(C).shape[1] == 5 - solved.sum()
    close(C @ basis, 0, atol=1e-12)
    close(C @ origin, d, atol=1e-12)
    assert not jax.jit(eliminate)(C, d + np.array([0, 0, 0, 1e-6]), *rest).consistent


@pytest.mark.parametrize("count", [0, 5, 1024, 2500])
def test_a_batch_run_in_pieces_keeps_its_order(count):
    scaled = in_cache_sized_batches(lambda inputs: inputs[0] * inputs[1])
    x = np.arange(3.0 * count).reshape(count, 3)
    close(jax.vmap(lambda row: scaled([row, jnp.array(2.0)]))(x), 2 * x)


def test_a_batch_run_in_pieces_may_have_an_empty_result():
    empty = in_cache_sized_batches(lambda inputs: inputs[0][:0])
    assert jax.vmap(lambda row: empty([row]))(np.ones((2500, 3))).shape == (2500, 0)
