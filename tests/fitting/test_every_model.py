"""Every other model and kind of method under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmle as jm
from tests.cases import *

TIMES = jm.Data(TABLE.time[:12], TABLE_X[:12, :2], event=TABLE.event[:12])
COUNTS = CORNFIELD.replace(offset=np.linspace(0, 0.1, 8) ** 2)
CASES = {
    "multinomial": (jm.Multinomial(3), random_table(0, 3), {"method": jm.GSC()}),
    "donner": (jm.Donner(), IRAN, {"method": jm.Squarem(jm.QLB())}),
    "weibull": (jm.Weibull(), TIMES, {"constraint": ([1, 1], 1.5)}),
    "logistic": (jm.LogisticDistribution(), jm.Data(TIMES.y), {"method": jm.Optax(optax.lbfgs())}),
    "plot": (jm.Weibull(), jm.Data(TABLE.z[:9] + 1), {"method": jm.ProbabilityPlot()}),
    "nonlinear": (FADING, CHLORINE, {"start": [0.3, 0.02]}),
    "pgsc": (jm.Binomial("cloglog"), COUNTS, {"method": jm.PGSC()}),
    "cycle": (jm.Binomial(), CORNFIELD, {"method": jm.GreedyPairs("III")}),
    "pooled": (jm.Binomial(), COUNTS, {"method": jm.PooledPairs()}),
    "linear": (jm.Binomial("probit"), COUNTS, {"method": jm.LinearProbit("pairs")}),
    "chi-square": (jm.Binomial("probit"), COUNTS, {"method": jm.MinChiSquare()}),
    "empirical": (jm.Binomial(), COUNTS, {"method": jm.EmpiricalLogit()}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.thorough
def test_a_batched_gradient_matches_differences_of_the_fits(x64, case):
    model, data, options = CASES[case]
    direction = data.y * np.random.default_rng(0).uniform(-1, 1, data.y.shape)

    def summary(step):
        fit = jm.fit(model, data.replace(y=data.y + step * direction), **options)
        return jnp.sum(fit.params) + jnp.nansum(fit.stderr), fit.converged

    steps = jnp.array([-1e-4, 0, 1e-4])
    (values, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(summary, has_aux=True)))(
        steps
    )
    assert converged.all()
    close(slopes[1], (values[2] - values[0]) / 2e-4, 2e-3)


@pytest.mark.parametrize("case", ["multinomial", "donner", "weibull", "nonlinear", "cycle"])
@pytest.mark.thorough
def test_float32_gives_three_digits(case):
    model, data, options = CASES[case]
    options = {**options, "method": options["method"] if case == "cycle" else None}
    fit = jax.jit(lambda data: jm.fit(model, data, **options))(data)
    assert fit.converged
    close(fit.params, jm.fit(model, data, **options).params, 1e-3)
