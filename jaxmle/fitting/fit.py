"""The entry point."""

import jax
from jax import Array

from jaxmle.fitting.direct import fit_directly
from jaxmle.fitting.estimation import as_fit, fit_traced
from jaxmle.fitting.failures.messages import cautions, raise_if_asked, warn
from jaxmle.fitting.hypotheses import Hypothesis
from jaxmle.fitting.penalty import Penalty
from jaxmle.fitting.plan import Inputs, Plan, make_plan
from jaxmle.fitting.result import Fit
from jaxmle.numerics.loop import Status, is_usable
from jaxmle.solvers.method import Method
from jaxmle.spec.data import Data
from jaxmle.spec.free_form import AnyModel
from jaxmle.tracing.modes import PyTree, is_direct, precision
from jaxmle.tracing.programs import Compiled


@Compiled
def _fit_traced(plan: Plan, inputs: Inputs) -> Fit:
    outcome = fit_traced(plan, inputs)
    if plan.on_failure == "raise":
        jax.debug.callback(_raise_if_failed, outcome.status)
    return as_fit(plan, outcome)


def _raise_if_failed(code: Array) -> None:
    if not is_usable(status := Status(int(code))):
        raise RuntimeError(f"a fit failed as {status.name}: {status.meaning}")


def fit(
    model: AnyModel,
    data: Data,
    *,
    method: Method | None = None,
    start: PyTree = None,
    starts: int = 1,
    constraint: Hypothesis | None = None,
    penalty: Penalty | None = None,
    cov: str | None = None,
    working: str | None = None,
    max_steps: int | None = None,
    history: bool = False,
    on_failure: str = "keep",
) -> Fit:
    """Estimate a model's parameters, directly or inside `jit`, `vmap` and `grad`.

    Called directly it works in float64, returns NumPy arrays, raises `DataError` on bad data
    and gives a `FitWarning` where there is no usable optimum. Inside a transformation it works
    in the caller's precision and reports through `Fit.status` alone.

    Args:
        model: What to fit.
        data: The observations.
        method: By default the fastest safe maximiser for the model.
        start: Parameters, a `Fit`, or a method whose estimate is the start. For a family,
            also a dict of some parameters' values, such as {"mu": 55}.
        starts: How many starts to climb from, as one batch. They are seeded, and spread about
            `start` on the scale of the data. The best that converges wins.
        constraint: `C` or `(C, d)`, for `C @ params = d`. C has a column for each regression
            coefficient, or for each flattened parameter. Its rows may be redundant. Or
            equations in the parameters' names, such as "mean = 65, a = b".
        penalty: `Firth()`, or a smooth function of the parameters to subtract.
        cov: "expected" (the default where the model has it), "observed", "sandwich", or "sampling"
            for a sandwich whose weights are survey or inverse-probability weights. "quasi" scales
            by Pearson's dispersion, with t and F tests. "lm", "glm", "cluster" and "survey" are
            the small-sample ones that `regress` chooses.
        working: "exchangeable" solves a family's generalised estimating equations (Liang and
            Zeger 1986), with one correlation between any two rows of a cluster.
        max_steps: The most steps to take. Each method has its own default.
        history: Whether to keep the iterates.
        on_failure: What a fit with no usable estimate gives. "keep" is its last iterate, with
            derivatives of 0. "nan" is NaN, also in the derivatives. "raise" is a `RuntimeError`.

    >>> import jaxmle as jm
    >>> data = jm.Data([3, 8], [[1, 0], [1, 1]], trials=[10, 12])
    >>> fit(jm.Binomial(), data).params.round(6)
    array([-0.847298,  1.540445])
    """
    with precision():
        plan, inputs = make_plan(
            model,
            data,
            method=method,
            start=start,
            starts=starts,
            constraint=constraint,
            penalty=penalty,
            cov=cov,
            working=working,
            max_steps=max_steps,
            history=history,
            on_failure=on_failure,
        )
        if not is_direct():
            return _fit_traced(plan, inputs)
        report = fit_directly(plan, inputs)
    raise_if_asked(plan, report.fit, report.trouble)
    warn(report.trouble, *cautions(plan, inputs.data))
    return report.fit
