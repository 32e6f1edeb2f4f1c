import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmle as jm
from jaxmle.fitting.resolve import resolve
from jaxmle.likelihood import per_row
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.rows import Rows
from tests.cases import *

LBFGS = jm.Optax(optax.lbfgs())


def mixed_organs(seed):
    data = random_table(seed, 3)
    single = np.arange(8) < 2
    return data.replace(y=data.y * (1 - np.outer(single, [0, 0, 1])), trials=2.0 - single)


def four_classes(seed):
    return random_table(seed, 4)


@pytest.mark.parametrize(
    ("model", "draw"),
    [
        *[(jm.Binomial(link), random_binomial) for link in LINKS],
        (jm.Multinomial(4), four_classes),
        (jm.Donner(), mixed_organs),
        (jm.Donner("cloglog"), mixed_organs),
    ],
    ids=lambda value: getattr(value, "__name__", repr(value)),
)
def test_each_surrogate_lies_below_the_likelihood_and_touches_it(x64, model, draw):
    model, _ = resolve(model, draw(0))
    layout = model.predictors

    @jax.jit
    def gaps(data, point, current):
        likelihood = likelihood_of(model, Rows(data))

        def below(point):
            return likelihood.kernel(point) - likelihood.total(
                functools.partial(per_row.surrogate, model), point, current
            )

        bounded = jnp.inf
        if layout.is_logit:
            step = (point - current)[:2]
            bound = (
                jax.vmap(functools.partial(per_row.curvature_bound, model))(data)
                @ (data.X @ step) ** 2
            )
            value, slope = jax.jvp(likelihood.kernel, (current,), (point - current,))
            bounded = likelihood.kernel(point) - (value + slope - bound / 2)
        return (
            below(point),
            bounded,
            below(current),
            jax.grad(below)(current)[: layout.coefficients],
        )

    for seed in range(50):
        rng = np.random.default_rng(seed)
        point, current = rng.normal(0, 0.5, (2, layout.size))
        if len(layout.blocks) > 1:
            point[-1] = current[-1] = rng.choice([0, rng.random()])
        below, bounded, touch, slope = gaps(draw(seed), point, current)
        assert min(below, bounded) > -1e-10
        close([touch, *slope], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "draw", "methods"),
    [
        (jm.Binomial(), random_binomial, [jm.QLB(), jm.QLB(False), jm.Squarem(jm.GSC()), LBFGS]),
        (jm.Multinomial(4), four_classes, [jm.GSC(), jm.Squarem(jm.GSC()), jm.MM()]),
        (jm.Donner(), mixed_organs, [jm.FisherScoring(), jm.Squarem(jm.MM()), jm.QLB(), LBFGS]),
    ],
    ids=["binomial", "multinomial", "donner"],
)
@pytest.mark.thorough
def test_all_maximisers_climb_to_one_optimum(model, draw, methods):
    for seed in range(10):
        data = draw(seed)
        mle = jm.fit(model, data)
        start = mle.params + np.random.default_rng(seed).uniform(-1, 1, mle.params.shape) / 10
        for method in methods:
            fit = jm.fit(model, data, method=method, start=start, history=True)
            same_optimum(fit, mle)
            climbs(fit)


@pytest.mark.thorough
def test_steps_on_the_iran_data():
    mle = jm.fit(jm.Donner(), IRAN)

    def steps(method):
        fit = jm.fit(jm.Donner(), IRAN, method=method, start=[0, 0, 0.5], history=True)
        return np.argmax(np.abs(fit.history.params - mle.params).max(axis=1) < 1e-6), fit.steps

    plain, fast = steps(jm.QLB(fast=False)), steps(jm.QLB())
    close([plain[0], fast[0]], [245, 127], 0.15)  # recomputed from Lin et al.'s equations
    assert 3 * steps(jm.Squarem(jm.QLB(fast=False)))[1] <= plain[1] / 3


def test_the_doubled_step_does_not_oscillate_where_the_bound_is_tight():
    data = jm.Data([500, 501], design([0, 1]), trials=1000)
    assert jm.fit(jm.Binomial(), data, method=jm.QLB(), start=[0.5, 0], history=True).steps < 10


def linkage_cells(theta):
    return jnp.array([2 + theta, 1 - theta, 1 - theta, theta]) / 4


def linkage_surrogate(theta, current, data):
    counts = data.y[0]
    hidden = counts[0] * current / (2 + current)
    return (hidden + counts[3]) * jnp.log(theta) + (counts[1] + counts[2]) * jnp.log1p(-theta)


LINKAGE = jm.Likelihood(lambda theta, y, x: y @ jnp.log(linkage_cells(theta)))


def test_a_users_surrogate_gives_the_em_iterates_of_dempster_laird_and_rubin():
    data, method = jm.Data([[125, 18, 20, 34]]), jm.MM(linkage_surrogate)
    root = (15 + np.sqrt(53809)) / 394
    fit = jm.fit(LINKAGE, data, method=method, start=0.5, history=True)
    close([fit.history.params[1], fit.params], [59 / 97, root], 1e-7)
    close(jm.fit(LINKAGE, data, method=jm.Squarem(method), start=0.5).params, root, 1e-7)


def test_a_wrong_surrogate_does_not_claim_convergence():
    method = jm.MM(lambda theta, current, data: -((theta - 0.55) ** 2))
    with pytest.warns(jm.FitWarning, match="MAX_STEPS"):
        jm.fit(LINKAGE, jm.Data([[125, 18, 20, 34]]), method=method, start=0.5)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.sgd(0.5, 0.5)])
def test_first_order_optimizers_reach_glms_estimate(optimizer):
    fit = jm.fit(jm.Binomial("probit"), CORNFIELD, method=jm.Optax(optimizer), start=[0, 0])
    agrees_with_r(fit, R["cornfield"]["probit"])


@pytest.mark.parametrize("method", [jm.QLB(), jm.Squarem(jm.GSC()), LBFGS], ids=["qlb", "sq", "lb"])
def test_separation_is_never_success(method):
    with pytest.warns(jm.FitWarning, match="UNBOUNDED.*column 1"):
        jm.fit(jm.Binomial(), SEPARATED, method=method, start=[0, 0], history=True)


def test_an_unsuitable_method_lists_those_that_suit():
    with pytest.raises(ValueError, match=r"QLB needs .*These can: Newton, FisherScoring, GSC"):
        jm.fit(jm.Binomial("probit"), CORNFIELD, method=jm.Squarem(jm.QLB()))
    with pytest.raises(ValueError, match="accelerates"):
        jm.Squarem(jm.Newton())
