"""The evaluator against XLA, which is the reference for every value here."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmle as jm
from jaxmle.tracing import host, host_rules, jaxprs
from tests.cases import *

RNG = np.random.default_rng(0)
ODD = [0.0, -0.0, 1, -1, -2, 0.5, -0.5, 1.5, 2.5, -2.5, 30, -30, 1e10, -1e10, 3e19]
REALS = np.array([*ODD, np.nan, np.inf, -np.inf, *RNG.normal(size=12) * 3])
WHOLE = np.array([0, 1, -1, 2, 7, -7, 31, 32, 33, 2**31 - 1, -(2**31), *RNG.integers(-99, 99, 9)])
CUBE = np.where(RNG.random((3, 4, 5)) < 0.04, np.nan, RNG.normal(size=(3, 4, 5)))
SQUARES = RNG.normal(size=(3, 4, 4)) + 3 * np.eye(4)
PLACES = np.array([0, 3, -1, -9, 4, 17, 2, 2])


def agrees(function, *arguments, rtol=1e-11):
    closed = jax.make_jaxpr(function)(*arguments)
    expected = jax.tree.leaves(jax.jit(function)(*arguments))
    results = zip(host.evaluated(closed)(*arguments), expected, strict=True)
    for i, (ours, theirs) in enumerate(results):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol, rtol / 100, err_msg=f"result {i}")
        else:
            np.testing.assert_array_equal(ours, theirs, f"result {i}")
    return {jaxprs.kind(equation) for equation in jaxprs.equations(closed)}


ONE_REAL = """neg abs sign square floor ceil exp exp2 expm1 log log1p sqrt rsqrt cbrt sin cos tan
sinh cosh tanh asin acos atan asinh acosh atanh logistic is_finite stop_gradient lgamma erf erfc
erf_inv round"""
TWO_REALS = "add sub mul div rem pow max min atan2 eq ne lt le gt ge"
TWO_WHOLE = """add sub mul div rem max min bitwise_and bitwise_or bitwise_xor shift_left
shift_right_logical shift_right_arithmetic"""


def each_of(names):
    return lambda *given: [getattr(lax, name)(*given) for name in names.split()]


def pairs(values):
    return np.array(list(itertools.product(values, values)), values.dtype).T


def arithmetic(x, y, whole):
    return [
        *(x**power for power in (0, 2, 3, -1, -2)),
        whole**2,
        ~whole,
        ~(x > 0) ^ (y > 0),
        lax.pow(x, whole % 5),
        lax.clamp(-1.0, x, y),
        lax.nextafter(x + 0.25, y),
        jnp.round(x),
        jnp.copy(x),
        jax.grad(lambda x: jnp.sum(jnp.tanh(x) + x * x))(x),
        *(lax.polygamma(order, jnp.clip(abs(x), 0.1, 1e9)) for order in (0.0, 1.0, 2.0, 3.0)),
        *(x.astype(kind) for kind in (np.int32, np.int64, np.uint8, bool, np.float32)),
        *(whole.astype(kind) for kind in (np.int8, np.uint32, bool, float)),
        lax.bitcast_convert_type(y, np.int64),
        lax.select(x > 0, x, y),
        lax.select(x[0] > 0, x, y),
        lax.select_n(whole % 3, x, y, -x),
    ]


def rearranging(x):
    return [
        lax.broadcast_in_dim(x[0, :, :1], (2, 4, 3), (1, 2)),
        jnp.full((2, 3), x[0, 0, 0]),
        lax.reshape(x, (20, 3), (2, 0, 1)),
        x[::-1, 1::2, :4:3].transpose(2, 0, 1),
        jnp.concatenate([x, x[:, :1]], 1),
        jnp.stack(jnp.unstack(x, axis=1), 2),
        *jnp.split(x, [1, 3], 2),
        jnp.tile(x, (2, 1, 2)),
        lax.broadcasted_iota(np.int32, (2, 3), 1),
        lax.optimization_barrier(x),
        *(lax.pad(x, 7.0, [(0, 0, 0), ends, (1, 2, 1)]) for ends in [(-1, 2, 0), (-3, -2, 2)]),
    ]


def reducing(x):
    return [
        *(f(x, axis=axes) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axes in (1, (0, 2))),
        *(f(x > -1, axis=1) for f in (jnp.all, jnp.any, jnp.sum)),
        *(f(x, 1) for f in (jnp.argmax, jnp.argmin, jnp.argsort, jnp.sort)),
        *lax.sort([1.0 * (x[::-1] > 0), x], num_keys=2),
        *(
            f(x, 1, reverse)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for reverse in (False, True)
        ),
    ]


def indexing(x, places):
    results = [lax.dynamic_slice(x, places[i : i + 3], (2, 1, 3)) for i in (0, 3)]
    results += [lax.dynamic_update_slice(x, -x[:2, :1], places[i : i + 3]) for i in (0, 3)]
    for mode in ("clip", "fill"):
        at, apart = x.at[:, places], x.at[places[:6] // 2, 1:3, places[2:] - 1]
        results += [own.get(mode=mode) for own in (at, apart)]
        results += [f(x[:, :1] + 1, mode=mode) for f in (at.add, at.max, at.min)]
        results += [x.at[:, places].set(5.0, mode=mode), apart.add(1.0, mode=mode)]
    by_row = places[:6].reshape(3, 2)
    return [
        *results,
        x[:, places],
        places.at[places].get(mode="fill"),
        jax.vmap(lambda row, at: (row[at], row.at[at].add(2.0)))(x, by_row),
        jax.vmap(lambda at: lax.dynamic_slice_in_dim(x, at, 2, 2))(places),
    ]


def linear(a, x):
    flags = "left_side", "lower", "transpose_a", "unit_diagonal"
    return [
        jnp.einsum("bij,bjk->bik", a, x),
        jnp.einsum("bij,cik->kcjb", a, x),
        jnp.einsum("bij,bij", a, a),
        lax.dot_general(a[0, 0], x[0, 0], (((), ()), ((), ()))),
        jnp.linalg.cholesky((a @ a.mT).at[1].set(-a[1])),
        jnp.linalg.qr(a[:, :, :3], mode="raw"),
        *(
            lax.linalg.triangular_solve(a, a[::-1], **dict(zip(flags, values, strict=True)))
            for values in itertools.product((False, True), repeat=4)
        ),
    ]


def control(x):
    def step(total, row):
        return total + row * x[0, 0, 1], jax.checkpoint(jax.nn.softplus)(total)

    return [
        *(lax.scan(step, x[0], x, reverse=reverse) for reverse in (False, True)),
        lax.while_loop(lambda s: s[0] < x.size, lambda s: (2 * s[0], s[1] + x[1]), (1, x[0])),
        *(lax.switch(jnp.int32(i), [jnp.sin, jnp.cos], x) for i in (-3, 0, 9)),
        jax.vmap(jax.vmap(lambda r: lax.while_loop(lambda r: r[0] < 2, lambda r: r + 1, r)))(x),
        lax.platform_dependent(x, cuda=jnp.sin, default=jnp.cos),
    ]


def test_every_rule_equals_xla(x64):
    reals, whole = pairs(REALS), pairs(WHOLE.astype(np.int32))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        seen = set().union(
            agrees(each_of(ONE_REAL), REALS),
            agrees(each_of("exp log logistic lgamma"), REALS.astype(np.float32), rtol=1e-4),
            agrees(lax.digamma, REALS[2:]),  # at 0, releases of XLA differ
            agrees(each_of(TWO_REALS), *reals),
            agrees(each_of(TWO_WHOLE), *whole),
            agrees(each_of(TWO_WHOLE), *whole.astype(np.uint32)),
            agrees(arithmetic, *reals, np.resize(whole[1], reals.shape[1])),
            *(agrees(function, CUBE) for function in (rearranging, reducing, control)),
            agrees(indexing, CUBE, PLACES),
            agrees(linear, SQUARES, CUBE),
        )
    assert set(host_rules.ELEMENTWISE) - seen <= {"one_minus_square"}  # a newer JAX's


def counting(function):
    def log_prob(mean, y, x):
        return y * jnp.log(mean) - function(mean)

    with compilations() as seen:
        close(jm.fit(jm.Likelihood(log_prob), jm.Data([1.0, 2, 6]), start=1.0).params, 3)
    return len(seen)


def test_a_primitive_with_no_rule_is_compiled_and_a_loop_of_fits_soon_is():
    assert counting(lambda mean: mean + 0 * lax.bessel_i0e(mean)) == 1
    counts = [counting(lambda mean: jnp.cbrt(mean**3)) for _ in range(300)]
    assert sum(counts) == 1 and counts.index(1) > 10


SCRIPT = """
import jaxmle as jm
from tests.cases import TABLE, compilations
with compilations() as seen:
    result = jm.regress("y ~ x + f", TABLE)
    str(result), result.anova(), result.confint(kind="profile"), result.margins()
    result.contrasts("f"), result.predict(interval=True), result.residuals(), result.influence()
assert not seen, seen
data = result.data.replace(weights=None)
print([jm.fit(jm.Binomial(), data).params.tobytes() for _ in range(200)])
"""


@pytest.mark.thorough
def test_an_analysis_compiles_nothing_and_a_script_repeats_its_bits():
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=ROOT) for _ in range(2)
    )
    assert first == second


def test_a_study_is_compiled_at_once(long_study):
    with compilations() as seen:
        jm.simulate(0, jm.Poisson(), [3.25], 13, replications=5)
    assert "jit(_run_batch)" in seen
