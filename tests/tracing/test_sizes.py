"""The wait for a first answer is the size of the program, so growth must be noticed."""

import jax
import numpy as np
import pytest

import jaxmle as jm
from tests import users
from tests.cases import *

X, GROUP = design(np.arange(60) % 7), np.arange(60) % 10
CROSSED = {"a": GROUP, "b": np.arange(60) % 3}

# The most operations, which is about a tenth above today's count.
PROGRAMS = {
    "logit": (jm.Binomial(), {}, {}, 2_900),
    "a wrapper": (jm.ZeroInflated(jm.NegativeBinomial()), {}, {}, 8_000),
    "a user's family": (users.Counts(), {}, {}, 2_500),
    "least squares": (jm.Nonlinear(lambda b, x: b @ x), {}, {"start": np.zeros(2)}, 2_600),
    "lasso": (jm.Poisson(), {}, {"penalty": jm.Lasso(0.1)}, 2_400),
    "quadrature": (jm.RandomIntercept(jm.Poisson()), {"group": GROUP}, {}, 6_800),
    "Laplace": (jm.Mixed(jm.Poisson()), {"group": CROSSED, "Z": {"a": X}}, {}, 10_500),
}


def operations(model, columns, options):
    lowered = jax.jit(lambda y: jm.fit(model, jm.Data(y, X, **columns), **options)).lower(
        np.ones(60)
    )
    return lowered.as_text().count(" = ")


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_has_not_grown(name, x64):
    *given, most = PROGRAMS[name]
    assert operations(*given) <= most
