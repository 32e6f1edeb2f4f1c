"""JAX's own habits work, and its caches hide nothing. The expected values are closed forms."""

import inspect
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.scipy import stats

import jaxmle as jm
from jaxmle.studies.batches import Sizes, batch_shape
from tests.cases import *
from tests.test_conformance import MODELS, subject_named

SAMPLE = jm.Data([1.0, 2.0, 6.0])
MEAN = jm.Likelihood(lambda mean, y, x: -((y - mean) ** 2) / 2)


class Scaled(jm.Family):
    sd: float
    parameters = {"mu": jm.Real()}
    pure = True

    def log_prob(self, y, mu):
        return stats.norm.logpdf(y, mu, self.sd)


def test_a_changed_derivative_rule_is_seen():
    def stderr(factor):
        f = jax.custom_jvp(lambda p: jnp.exp(p))
        f.defjvps(lambda tangent, _, p: factor * jnp.exp(p) * tangent)
        model = jm.Likelihood(lambda p, y, x: -((y - f(p)) ** 2) / 2)
        return jm.fit(model, SAMPLE, start=1.0).stderr

    close([stderr(1.2), stderr(1.0)], np.array([1 / 1.2, 1]) / 3**1.5)


def test_a_users_function_is_not_known_by_its_name():
    @jax.custom_jvp
    def log(x):
        return jnp.log(x + 0.5)

    log.defjvps(lambda tangent, _, x: tangent / (x + 0.5))

    class Own(jm.Family):
        parameters = {"mu": jm.Positive()}

        def log_prob(self, y, mu):
            return y * log(mu) - mu - 0.5

    close(jm.fit(Own(), jm.Data([1, 2, 3, 2], np.ones(4))).params, np.log(1.5))


def with_own_rule(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


def in_a_loop(function):
    def looped(*given):
        state = 0, jnp.zeros(())
        return jax.lax.while_loop(
            lambda s: s[0] < 1, lambda s: (s[0] + 1, function(*given)), state
        )[1]

    return looped


@pytest.mark.parametrize("wrap", [jax.checkpoint, with_own_rule, in_a_loop])
def test_an_index_out_of_range_is_found_at_any_depth(wrap):
    data = jm.Data([1.0, 2, 4], [0.0, 1, 2])
    with pytest.raises(IndexError, match="index 2 is out of range"):
        jm.fit(
            jm.Likelihood(wrap(lambda p, y, x: -((y - p[0] - p[2] * x) ** 2))), data, start=[0, 0]
        )
    if wrap is not in_a_loop:  # which has no reverse-mode derivative
        by_level = jm.Likelihood(wrap(lambda p, y, x: -((y - p[x.astype(int)]) ** 2)))
        with pytest.raises(IndexError, match="out of range in row 2"):
            jm.fit(by_level, data, start=[0, 0])


@pytest.mark.parametrize(("dtype", "mean"), [(np.float32, 400), (np.float64, 1e13)])
def test_a_likelihood_ratio_keeps_its_digits(dtype, mean):
    group = np.arange(5000) % 2
    ys = np.random.default_rng(0).poisson(mean, (20, 5000)).astype(dtype)

    def ratio(y):
        return jm.hypothesis_test(jm.Poisson(), jm.Data(y, design(group).astype(dtype)), [0, 1]).lr

    with jax.enable_x64(dtype == np.float64):
        found = jax.jit(jax.vmap(ratio))(ys).statistic
    first, second = (ys[:, group == k].sum(axis=1, dtype=np.longdouble) for k in (0, 1))
    # With such totals the likelihood ratio is Pearson's statistic to six digits.
    close(found, ((first - second) ** 2 / (first + second)).astype(float), 0.02, 0.01)


@pytest.mark.thorough
def test_no_tracer_is_kept():
    def estimate(strength):
        return jm.fit(MEAN, SAMPLE, start=0.0, penalty=lambda mean: strength * mean**2 / 2).params

    with jax.checking_leaks():
        close(jax.jit(estimate)(6.0), 1, 1e-5)
        close(jax.jit(lambda sd: jm.fit(Scaled(sd), SAMPLE).stderr)(3.0), 3**0.5, 1e-5)


def test_a_callback_in_float32_is_explained():
    script = """
import jax, numpy as np, jaxmle as jm

@jax.custom_jvp
def exp(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")

exp.defjvps(lambda tangent, value, x: tangent * value)
model = jm.Likelihood(lambda p, y, x: y * p * x - exp(p * x))
try:
    assert abs(jm.fit(model, jm.Data(np.full(20_000, 3), np.ones(20_000)), start=0.0).params -
    np.log(3)) < 1e-9
except ValueError as error:
    assert "jax_enable_x64" in str(error)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_an_accelerators_batch_fits_the_job():
    assert batch_shape("cuda", 100, Sizes(8, 20)) == (128, 1)
    assert batch_shape("cuda", 100, Sizes(8, 20), devices=4) == (32, 1)
    for platform in ("cpu", "cuda"):
        width, pieces = batch_shape(platform, 10**7, Sizes(100, 50_000))
        assert 10**6 < width * pieces * 50_000 < 10**7
    assert batch_shape("cpu", 100, Sizes(8, 20)) == batch_shape("cpu", 10**6, Sizes(8, 20))


def lowered_for_cuda(function, *shapes):
    return export.export(jax.jit(function), platforms=["cuda"])(*shapes).mlir_module()


@pytest.mark.parametrize(
    "name",
    [k for k, case in MODELS.items() if isinstance(case.model, jm.Family) and case.X is not None],
)
@pytest.mark.thorough
def test_no_array_on_a_gpu_is_many_times_the_design(name):
    rows, columns, subject = 1_000_000, 100, subject_named(name)

    def larger(column, width=None):
        shape = column.shape[1:] if width is None else (*column.shape[1:-1], width)
        return jax.ShapeDtypeStruct((rows, *shape), np.float32)

    X = jax.tree.map(lambda X: larger(X, columns), subject.data.X)
    data = jax.tree.map(larger, subject.data).replace(X=X)
    text = lowered_for_cuda(lambda data: jm.fit(subject.model, data).stderr, data)
    sizes = [
        np.prod(list(map(int, shape.split("x"))))
        for shape in set(re.findall(r"tensor<([\dx]+)x[fi]\d", text))
    ]
    assert max(sizes) <= 3 * max(leaf.size for leaf in jax.tree.leaves(X))


def test_a_users_products_have_full_precision():
    model = jm.Likelihood(lambda p, y, x: -((y - x @ p) ** 2))
    data = jm.Data(jax.numpy.ones(9), jax.numpy.ones((9, 8)))
    text = lowered_for_cuda(lambda data: jm.fit(model, data, start=np.zeros(8, "f")).params, data)
    assert text.count("HIGHEST, HIGHEST") == text.count("stablehlo.dot_general") > 0


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_keys_are_inputs(make_key, x64):
    keys = jax.random.split(make_key(0), 5)
    many = jm.fit_many(Scaled(1.0), lambda key: jm.Data(jax.random.normal(key, (9,))), keys)
    close(many.fits.params[:, 0], [jax.random.normal(key, (9,)).mean() for key in keys])


def test_a_start_by_name():
    data = jm.Data([0.0, 0.1, 0.2, 50.0, 55.0, 55.1, 55.3])

    class Cauchy(jm.Family):
        parameters = {"mu": jm.Real()}

        def log_prob(self, y, mu):
            return -jnp.log1p((y - mu) ** 2)

    cauchy = Cauchy()
    low, high = (jm.fit(cauchy, data, start={"mu": mu}) for mu in (0.1, 55.0))
    assert low.params[0] < 1 < 54 < high.params[0]
    close(
        jm.regress("y ~ 1", {"y": data.y}, cauchy, start={"mu": 55}).params,
        high.params,
    )
    with pytest.raises(ValueError, match="start names 'mean'"):
        jm.fit(cauchy, data, start={"mean": 1.0})


def test_a_family_is_a_pytree(x64):
    def stderr(family):
        return jm.fit(family, SAMPLE).stderr[0]

    close(jax.jit(jax.vmap(stderr))(Scaled(jnp.array([1.0, 3.0]))), np.array([1, 3]) / 3**0.5)
    close(jax.jit(jax.grad(stderr))(Scaled(2.0)).sd, 3**-0.5)
    assert jax.jit(lambda family: family)(model := jm.RandomIntercept(jm.Ordinal(3), 5)) == model


def test_functions_among_the_parameters_stay_fixed():
    model = jm.Nonlinear(lambda p, x: p["act"](p["weight"] * x))
    data, start = jm.Data(np.exp(0.3 * np.arange(5)), np.arange(5)), {"act": jnp.exp, "weight": 0.1}
    close(jm.fit(model, data, start=start).params["weight"], 0.3)


def test_a_bound_may_be_traced_and_differentiated(x64):
    def estimate(lower):
        model = jm.Likelihood(
            lambda p, y, x: -((y - p["a"]) ** 2) - (p["b"] - 2 * p["a"]) ** 2, lower={"a": lower}
        )
        return jm.fit(model, SAMPLE, start={"a": 9.0, "b": 0.0}).params["b"]

    close(jax.jit(jax.vmap(jax.value_and_grad(estimate)))(jnp.array([1.0, 5.0])), [[6, 10], [0, 2]])


def test_a_failure_may_be_nan_or_an_error(x64):
    def slope(y, **options):
        return jm.fit(jm.Binomial(), BASE.replace(y=y), **options).params[1]

    spoilt = jax.jit(jax.value_and_grad(lambda y: slope(y, on_failure="nan")))
    assert all(np.isnan(part).all() for part in spoilt(SEPARATED.y))
    value, gradient = spoilt(BASE_Y)
    close(value, BASE_LOGIT[1])
    assert np.isfinite(gradient).all()
    strict = jax.jit(lambda y: slope(y, on_failure="raise"))
    close(strict(BASE_Y), BASE_LOGIT[1])
    with pytest.raises(RuntimeError, match="separation"):
        slope(SEPARATED.y, on_failure="raise")
    with pytest.raises(Exception, match="failed as UNBOUNDED"):
        strict(SEPARATED.y).block_until_ready()


@jax.custom_jvp
def opaque_exp(x):
    return jnp.exp(jax.lax.stop_gradient(x))


opaque_exp.defjvps(lambda tangent, value, x: tangent * value)


class OpaqueCounts(jm.Family):
    parameters = {"eta": jm.Real()}

    def log_prob(self, y, eta):
        return y * eta - opaque_exp(eta)


@pytest.mark.parametrize("rows", [60, 20_000, 1_000_002])
@pytest.mark.thorough
def test_a_derivative_rule_holds_inside_every_loop(rows):
    y, group = np.arange(rows) % 5, np.arange(rows) // 3
    free = jm.Likelihood(lambda p, y, x: y * p - opaque_exp(p))
    close(jm.hessian(free, 0.5, jm.Data(y)), -rows * np.exp(0.5))
    data = jm.Data(y, np.ones(rows), group=group)
    own, built_in = (jm.RandomIntercept(family, 3) for family in (OpaqueCounts(), jm.Poisson()))
    close(jm.hessian(own, [0.5, 0.7], data), jm.hessian(built_in, [0.5, 0.7], data))


@pytest.mark.usefixtures("always_compiled")
def test_a_second_cache_takes_effect(tmp_path):
    script = """
import sys, jax, jaxmle as jm
for power, folder in enumerate(sys.argv[1:], 2):
    jm.cache_programs(folder)
    jax.jit(lambda x: x**power)(1.0)
"""
    folders = [tmp_path / name for name in "ab"]
    subprocess.run([sys.executable, "-c", script, *folders], check=True, cwd=ROOT)
    assert all(any(folder.iterdir()) for folder in folders)


def _by_root(scale):
    def cube_root(x):
        def newton(f, z):
            return jax.lax.fori_loop(0, 60, lambda i, z: z - f(z) / (3 * z * z), z)

        return jax.lax.custom_root(lambda z: z**3 - scale * x, x, newton, lambda g, y: y / g(1.0))

    return cube_root


def _by_reverse_rule(scale):
    cube_root = jax.custom_vjp(lambda x: jnp.cbrt(scale * x))
    newer = inspect.signature(cube_root.defvjp).parameters.keys() & {"generic_batching"}
    cube_root.defvjp(
        lambda x: (cube_root(x), x),
        lambda x, g: (g * jnp.cbrt(scale * x) / (3 * x),),
        **dict.fromkeys(newer, True),
    )
    return cube_root


def _by_checkpoint(scale):
    return jax.checkpoint(lambda x: jnp.cbrt(scale * x))


@pytest.mark.parametrize("make", [_by_root, _by_reverse_rule, _by_checkpoint])
@pytest.mark.usefixtures("always_compiled")
def test_jaxs_newer_primitives_work_and_compile_once(make):
    def fitted(scale):
        def log_prob(params, y, x):
            mean = make(scale)(jnp.exp(params[0]))
            return y * jnp.log(mean) - mean

        return jm.fit(jm.Likelihood(log_prob), jm.Data([1.0, 2, 3, 6]), start=[1.0])

    # The mean is 3 = (scale exp(b))^(1/3), and the information in b is 4 * 3 / 9.
    close([*fitted(1.0).params, *fitted(1.0).stderr], [np.log(27), np.sqrt(0.75)])
    with compilations() as compiled:
        fitted(1.0)
    assert not compiled
    close(fitted(2.0).params, [np.log(13.5)])
