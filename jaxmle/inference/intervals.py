"""Wald and profile-likelihood intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmle import storage
from jaxmle.fitting.direct import fit_directly
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.hypotheses import Hypothesis
from jaxmle.fitting.penalty import Firth, Penalty
from jaxmle.fitting.plan import Inputs, Plan, make_plan
from jaxmle.fitting.result import Fit
from jaxmle.inference.profiles import direct_limits, traced_limits
from jaxmle.likelihood.checks import require_valid
from jaxmle.mixed.quadrature import is_adaptive
from jaxmle.numerics.distributions import critical_value, require_level
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Domain
from jaxmle.spec.free_form import AnyModel
from jaxmle.tracing.modes import PyTree, is_direct, precision

PROFILE_IGNORES_CLUSTERS = (
    "profile intervals come from the likelihood, so they ignore the clusters; use Wald intervals."
)


class Interval(NamedTuple):
    """Lower and upper limits, each shaped like the parameters."""

    lower: PyTree
    upper: PyTree


def confint(
    model: AnyModel,
    data: Data,
    fit: Fit,
    level: float = 0.95,
    kind: str = "wald",
    *,
    constraint: Hypothesis | None = None,
    penalty: Penalty | None = None,
) -> Interval:
    """Confidence intervals: "wald" from the standard errors, or by "profile" likelihood.

    A profile limit is where the likelihood-ratio test of that parameter just rejects. It stops at
    a bound, is infinite if the test never rejects, and is NaN if it cannot be found. A fit with a
    sandwich has none. Give any `constraint` or `penalty` that made `fit`.

    >>> import jaxmle as jm
    >>> model, data = jm.Binomial(), jm.Data([3], trials=[10])
    >>> np.round(confint(model, data, jm.fit(model, data), kind="profile"), 4).ravel()
    array([-2.382 ,  0.4328])
    """
    if kind == "wald":
        with precision():
            z = critical_value(level, fit.df)

        def side(sign: int) -> PyTree:
            # A batch of fits has a t for each, along the leading axes.
            return jax.tree.map(
                lambda p, e: p + sign * (z.T * e.T).T if np.ndim(z) else p + sign * z * e,
                fit.params,
                fit.stderr,
            )

        return Interval(side(-1), side(1))
    if kind != "profile":
        raise ValueError(f'kind must be "wald" or "profile", not {kind!r}')
    if fit._lasso:
        raise ValueError("tests and profile intervals do not hold after the lasso's selection")
    penalty, level = Firth() if penalty is None and fit._firth else penalty, require_level(level)
    with precision():
        plan, inputs = make_plan(
            model, data, start=fit, constraint=constraint, penalty=penalty, cov=fit._cov
        )
        plan.require_profiles()
        if not is_direct():
            return Interval(*map(plan.predictors.unflatten, traced_limits((plan, level), inputs)))
        require_valid(plan.model, inputs.data)
        if is_adaptive(plan.model):
            plan = fit_directly(plan, inputs._replace(under_null=True)).plan
        return profile_directly(plan, inputs, level, fit)


def profile_directly(
    plan: Plan, inputs: Inputs, level: float, fit: Fit, chosen: object = True
) -> Interval:
    """The profile intervals of the chosen parameters about `inputs.start`, in a direct call."""
    limits, is_maximum = direct_limits(plan, inputs, level, chosen)
    if fit.converged and not is_maximum:
        raise ValueError(
            "a profile interval needs the maximum-likelihood fit of these data; "
            "if it had a constraint or a penalty, pass that too"
        )
    if (np.isnan(limits) & chosen).any():
        warn("some profile limits are NaN, because a fit that they need has no usable optimum.")
    if inputs.data.cluster is not None:
        warn(PROFILE_IGNORES_CLUSTERS)
    return Interval(*map(plan.predictors.unflatten, limits))


def limits_in_domains(
    centres: np.ndarray, reaches: np.ndarray, domains: Sequence[Domain]
) -> np.ndarray:
    """Wald limits that stay in range, for flat parameters along the last axis."""
    each = [domain.limits(centres[..., i], reaches[..., i]) for i, domain in enumerate(domains)]
    return np.stack(each, axis=-1)


storage.register(Interval)
