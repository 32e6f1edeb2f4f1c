"""`fit` inside jit, vmap and grad, against direct calls and their finite differences."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmle as jm
from tests.cases import *

PROBIT = jm.Binomial("probit")
DATA = random_binomial(3, groups=5).replace(weights=np.linspace(0.5, 2, 5), offset=np.zeros(5))


def summary(data, model=PROBIT, **options):
    fit = jm.fit(model, data, **options)
    return jnp.concatenate([fit.params, fit.stderr, jnp.atleast_1d(fit.loglik)])


@pytest.mark.parametrize("column", ["y", "X", "weights"])
def test_vmap_matches_a_loop_of_direct_calls(x64, column):
    values = getattr(DATA, column)
    batch = values * np.random.default_rng(0).uniform(0.5, 1, (4, *values.shape))

    def of(values):
        return summary(DATA.replace(**{column: values}))

    close(jax.jit(jax.vmap(of))(batch), [of(values) for values in batch], 1e-7)


@pytest.mark.parametrize("method", [jm.Newton(), jm.FisherScoring(), jm.GSC()], ids=repr)
@pytest.mark.thorough
def test_first_derivatives_in_every_column(x64, method):
    jacobian = jax.jit(jax.jacrev(lambda data: summary(data, method=method)))(DATA)
    for name, values in DATA.columns().items():
        expected = differences(
            lambda v, name=name: summary(DATA.replace(**{name: v})), values, 1e-3
        )
        close(getattr(jacobian, name), expected, 1e-4, 1e-6)


@pytest.mark.thorough
def test_forward_mode_and_second_derivatives(x64):
    def of(y):
        return summary(DATA.replace(y=y))

    first = jax.jit(jax.jacfwd(of))
    close(first(DATA.y), differences(of, DATA.y, 1e-2), 1e-4, 1e-7)
    expected = differences(first, DATA.y, 1e-2)
    close(jax.jit(jax.hessian(of))(DATA.y), expected, 1e-4, 1e-8)
    close(jax.jit(jax.jacrev(jax.grad(lambda y: of(y)[1])))(DATA.y), expected[1], 1e-4, 1e-8)


def test_derivatives_in_a_value_that_the_likelihood_closes_over(x64):
    y = np.array([0.5, 1.0, 2.0, 4.5])

    def rate(power):
        model = jm.Likelihood(lambda rate, y, x: jnp.log(rate) - rate * y**power)
        return jm.fit(model, jm.Data(y), start=1.0).params

    def exact(power):
        return 1 / jnp.mean(y**power)

    for derivative in (jax.grad, jax.jacfwd, jax.hessian):
        close(derivative(rate)(1.3), derivative(exact)(1.3), 1e-9)
    close(jax.vmap(rate)(jnp.array([0.5, 2.0])), [exact(0.5), exact(2.0)], 1e-9)


def test_a_weight_of_zero_still_has_its_slope(x64):
    def slope(weight):
        return jm.fit(PROBIT, DATA.replace(weights=jnp.ones(5).at[0].set(weight))).params[1]

    close(jax.jit(jax.grad(slope))(0.0), (slope(1e-7) - slope(0.0)) / 1e-7, 1e-4)


@pytest.mark.usefixtures("always_compiled")
def test_new_values_and_nearby_sizes_do_not_compile_again():
    chex.clear_trace_counter()

    def log_prob(mean, y, x):
        return -((y - mean) ** 2)

    @jax.jit
    @chex.assert_max_traces(1)
    def mean(y):
        return jm.fit(jm.Likelihood(log_prob), jm.Data(y), start=0.0).params

    close([mean(jnp.arange(3.0)), mean(jnp.ones(3) * 4)], [1, 4])
    with compilations() as seen:
        for size in (5, 6, 20):
            fit = jm.fit(jm.Likelihood(log_prob), jm.Data(np.arange(size)), start=0.0)
            close(fit.params, (size - 1) / 2)
    assert len(seen) == 1


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_cornfield_in_the_default_precision(self):
        fit = self.variant(lambda data: jm.fit(PROBIT, data))(CORNFIELD)
        close(fit.params, R["cornfield"]["probit"]["params"], 1e-3)


@pytest.mark.parametrize("link", LINKS)
def test_float32_converges_to_three_digits(link):
    fit = jax.jit(lambda data: jm.fit(jm.Binomial(link), data))(CORNFIELD)
    assert fit.params.dtype == jnp.float32
    assert fit.status == 0
    close([fit.params, fit.stderr], [R["cornfield"][link][k] for k in ("params", "stderr")], 1e-3)


def test_a_traced_design_is_invalid_only_where_a_row_that_counts_is_not_finite(x64):
    Xs, weights = np.stack([BASE.X] * 5), np.ones((5, len(BASE_Y)))
    Xs[0, 1, 1], Xs[1, 1], Xs[2, 1, 1], Xs[3, 1, 1] = np.nan, [np.inf, -np.inf], np.inf, np.nan
    Xs[4, :, 1] *= 1e150
    weights[3, 1] = 0

    def status(X, weights):
        return jm.fit(jm.Binomial(), jm.Data(BASE_Y, X, weights=weights)).status

    found = jax.jit(jax.vmap(status))(Xs, weights)
    assert [jm.Status(int(own)).name for own in found] == ["INVALID_DATA"] * 3 + ["CONVERGED"] * 2


def test_a_failed_member_touches_no_other(x64):
    batch = np.stack([BASE_Y, SEPARATED.y, BASE_Y + 1, BASE_Y * np.nan, BASE_Y])

    def fits(X, batch):
        return jax.vmap(lambda y: jm.fit(jm.Binomial(), jm.Data(y, X)))(batch)

    mixed, clean = jax.jit(fits)(BASE.X, batch), jax.jit(fits)(BASE.X, batch[[0] * 5])
    names = [jm.Status(int(status)).name for status in mixed.status]
    assert names == ["CONVERGED", "UNBOUNDED", "INVALID_DATA", "INVALID_DATA", "CONVERGED"]
    assert np.isnan(mixed.params[2:4]).all()
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[::4], b[::4]), mixed, clean)

    gradient = jax.jit(jax.grad(lambda X, batch: fits(X, batch).params[0, 1]))
    close(gradient(BASE.X, batch), gradient(BASE.X, batch[[0] * 5]), 1e-12)


def test_the_program_has_no_host_callback():
    assert "callback" not in jax.jit(summary).lower(DATA).as_text()


def test_importing_is_quiet():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxmle;"
        "assert before == jax.config.values;"
        "assert not jax._src.xla_bridge.backends_are_initialized();"
        "assert not {'pandas', 'formulaic', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.thorough
def test_sharded_rows_give_the_same_fit_and_are_never_gathered():
    subprocess.run([sys.executable, "-m", "tests.fitting.sharded"], check=True, cwd=ROOT)


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (jm.Hurdle(jm.NegativeBinomial()), {}),
        (jm.RandomIntercept(jm.Poisson(), 3), {"group": np.arange(12) % 4}),
    ],
    ids=["hurdle", "quadrature"],
)
@pytest.mark.thorough
def test_the_types_in_a_shard_map_agree(model, columns):
    mesh = jax.make_mesh((1,), ("fits",), (jax.sharding.AxisType.Auto,))
    fits = jax.vmap(lambda y: jm.fit(model, jm.Data(y, np.ones((12, 1)), **columns)).loglik)
    spread = jax.shard_map(fits, mesh=mesh, in_specs=jax.P("fits"), out_specs=jax.P("fits"))
    assert jax.eval_shape(spread, np.ones((2, 12))).shape == (2,)
