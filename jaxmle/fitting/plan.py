"""Turn the arguments of `fit` into a static plan and its arrays, refusing what cannot work."""

import inspect
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmle.estimators.chi_square import EmpiricalLogit, MinChiSquare
from jaxmle.estimators.closed_form import Moments, ProbabilityPlot
from jaxmle.estimators.greedy import GreedyPairs, PooledPairs
from jaxmle.estimators.linear_probit import LinearProbit
from jaxmle.estimators.pairs import PGSC
from jaxmle.fitting.covariances.base import Covariance
from jaxmle.fitting.covariances.choice import covariance_named, resolve_kind
from jaxmle.fitting.hypotheses import Constraint, is_text, read_equations, whole_arrays
from jaxmle.fitting.penalty import Firth, Lasso, Penalty, penalised_parameters
from jaxmle.fitting.resolve import resolve
from jaxmle.fitting.result import Fit
from jaxmle.likelihood.checks import Requirement, mistakes
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Predictors
from jaxmle.mixed.exchangeable import with_working
from jaxmle.solvers.ascent import FullStep, Maximiser
from jaxmle.solvers.gauss_newton import GaussNewton, LevenbergMarquardt
from jaxmle.solvers.gsc import GSC
from jaxmle.solvers.method import Method
from jaxmle.solvers.mm import MM
from jaxmle.solvers.newton import FisherScoring, Newton
from jaxmle.solvers.qlb import QLB
from jaxmle.solvers.roots import RootFinder
from jaxmle.solvers.solution import Budget
from jaxmle.spec.data import Data, DataError
from jaxmle.spec.free_form import AnyModel
from jaxmle.tracing.modes import Numbers, PyTree, array_module, is_direct
from jaxmle.tracing.statics import TRACED

METHODS: tuple[Method, ...] = (
    Newton(),
    FisherScoring(),
    GaussNewton(),
    LevenbergMarquardt(),
    GSC(),
    QLB(),
    MM(),
    PGSC(),
    GreedyPairs(),
    PooledPairs(),
    LinearProbit(),
    MinChiSquare(),
    EmpiricalLogit(),
    Moments(),
    ProbabilityPlot(),
)


IS_A_STEP = jax.make_user_context(False)
"""Whether `stacked` is tracing its function. A failed fit must then spoil all that follows."""


def default_method(model: Model) -> Method:
    """The fastest safe method."""
    if not model.has_likelihood:
        return RootFinder()
    return LevenbergMarquardt() if model.combination.has_variance else Newton()


def require_suitable(method: object, model: Model, argument: str) -> None:
    """Raise unless the method can fit the model, and list those that can."""
    if not isinstance(method, Method):
        hint = f"; write {method.__name__}()" if isinstance(method, type) else ", such as Newton()"
        raise TypeError(f"{argument} is {method!r}, but must be a jaxmle method{hint}")
    if not isinstance(method, RootFinder):
        model.require_likelihood(type(method).__name__)
    if not method.suits(model):
        suitable = ", ".join(type(other).__name__ for other in METHODS if other.suits(model))
        raise ValueError(
            f"{method.requirement()}, so it cannot fit {model.spec}. "
            f"These can: {suitable}, Optax, and MM with your own surrogate"
        )


@dataclass(frozen=True)
class Plan:
    """Everything about a fit that decides its compiled program."""

    model: Model
    method: Method
    starter: Method | None
    penalty: Penalty | None = field(metadata=TRACED)
    covariance: Covariance
    budget: Budget
    on_failure: str = "keep"
    starts: int = 1

    @property
    def predictors(self) -> Predictors:
        """How the parameters are arranged."""
        return self.model.predictors

    @property
    def pads(self) -> bool:
        """Whether weightless rows may be added."""
        methods = [method for method in (self.method, self.starter) if method is not None]
        return self.model.combination.has_independent_rows and all(
            method.pads for method in methods
        )

    @property
    def has_tests(self) -> bool:
        """Whether hypotheses can be tested against the fit."""
        return self.method.has_tests and not isinstance(self.penalty, Lasso)

    @property
    def has_covariance(self) -> bool:
        """Whether the estimate has a formula for its covariance."""
        return self.method.has_covariance and not isinstance(self.penalty, Lasso)

    def require_tests(self) -> None:
        """Raise unless they can."""
        if not self.method.has_tests:
            require_maximiser(self.method, "a hypothesis test")
        if not self.has_tests:
            raise ValueError("tests and profile intervals do not hold after the lasso's selection")

    def require_profiles(self) -> None:
        """Raise unless the likelihood can give intervals."""
        self.model.require_likelihood("a profile interval")
        self.require_tests()
        if self.covariance.no_profile:
            raise ValueError(self.covariance.no_profile)

    def mistakes(self, inputs: "Inputs") -> dict[str, Array]:
        """Faults in the user's model: words for each, and by row a number that is 0 if sound."""
        model, data = self.model, inputs.data
        found = mistakes(model, data, inputs.start) | self.covariance.mistakes(model, data)
        return {words: n.astype(np.int32) if n.dtype == bool else n for words, n in found.items()}

    def requirements(self, data: Data) -> Iterator[Requirement]:
        """The methods' conditions on the data."""
        for method in (self.method, self.starter):
            if method is not None:
                yield from method.requirements(self.model, data)


class Inputs(NamedTuple):
    """The arrays of a fit. `working_weights` and `basis` precondition a second attempt.

    Attributes:
        start: Flat parameters. With `under_null`, NaN asks for the default.
        under_null: If given, whether the constraint holds or is only tested. The fit then also
            gives its `TestStatistics`, so that fits, tests and profiles share their programs.
        is_padding: Marks the coefficients of columns that are only padding.
        working_weights: Replaces the rows' frequency in making the design orthonormal.
        levels: Starting values for some of a family's parameters by name, if there is no `start`.
        lasso: Its strength, mix and weights, so that one program serves any.
        basis: An upper triangular change of a user's own parameters.
    """

    data: Data
    start: PyTree = None
    constraint: Constraint | None = None
    under_null: Any = None
    is_padding: Any = None
    working_weights: Any = None
    basis: Any = None
    levels: dict[str, Any] | None = None
    lasso: tuple[Any, Any, Any] | None = None


def require_identified(plan: Plan, inputs: Inputs) -> None:
    """Raise if the data cannot identify a random term, and no constraint or penalty pins it."""
    if array_module(inputs.data) is not np or not plan.model.random:
        return
    is_pinned = np.zeros(plan.predictors.size, bool)
    if inputs.constraint is not None:
        is_pinned |= np.any(inputs.constraint.matrix, axis=0)
    if callable(plan.penalty):
        is_pinned |= penalised_parameters(plan.penalty, plan.predictors)
    for part, words in plan.model.combination.unidentified(plan.model, inputs.data, is_pinned):
        raise DataError(f"{part} {words}")


def make_plan(
    spec: AnyModel,
    data: Data,
    *,
    method: Method | None = None,
    start: PyTree = None,
    starts: int = 1,
    constraint: PyTree = None,
    penalty: Penalty | None = None,
    cov: str | None = None,
    working: str | None = None,
    max_steps: int | None = None,
    history: bool = False,
    on_failure: str = "keep",
) -> tuple[Plan, Inputs]:
    """Check the shapes and the options. The values of the data are checked elsewhere."""
    starter: Any = start if isinstance(start, Method | type) else None
    start = start if starter is None else None
    start = start.params if isinstance(start, Fit) else start
    model, data = resolve(spec, data, start)
    model = with_working(model, data, working)
    method = default_method(model) if method is None else method
    require_suitable(method, model, "method")
    if starter is not None:
        require_suitable(starter, model, "start")
    if constraint is not None or penalty is not None:
        model.require_likelihood("a constraint or a penalty")
        require_maximiser(method, "a constraint or a penalty")
    if (starts := whole_number(starts, "starts", 1)) > 1:
        model.require_likelihood("starts")
        require_maximiser(method, "starts")
    lasso = None
    if isinstance(penalty, Lasso):
        is_plain = constraint is None and cov is None and starter is None and starts == 1
        lasso, penalty = _lasso_arrays(penalty, model, method, is_plain, data), Lasso(None)
    elif isinstance(penalty, Firth):
        resolve_kind(model, "expected")
    elif penalty is not None and (not callable(penalty) or isinstance(penalty, type)):
        raise TypeError(
            f"penalty must be Firth(), Lasso(...) or a function of the parameters, not {penalty!r}"
        )
    covariance = covariance_named(cov or ("sandwich" if working else None), model)
    if working == "exchangeable" and not covariance.has_likelihood:
        raise ValueError("working= cannot go with sampling weights, since a weight counts rows")
    if IS_A_STEP.value:
        if model.is_integral or working == "exchangeable":
            raise ValueError(
                "a fit with random terms or working= cannot be a step of stacked, since a weight "
                "there counts rows within their group; use the bootstrap"
            )
        on_failure = "nan" if on_failure == "keep" else on_failure
    if model.is_restricted and penalty is not None:
        raise ValueError("reml cannot go with a penalty")
    if on_failure not in ("keep", "nan", "raise"):
        raise ValueError(f'on_failure must be "keep", "nan" or "raise", not {on_failure!r}')
    steps = method.max_steps if max_steps is None else whole_number(max_steps, "max_steps", 0)

    predictors, dtype = model.predictors, data.y.dtype
    levels = None
    if isinstance(start, Mapping) and predictors.blocks:
        start, levels = None, _starting_levels(start, model, dtype)
    if start is not None:
        start = predictors.flatten(start, dtype, "start")
        if is_direct() and not np.isfinite(start).all():
            raise ValueError(f"start must be finite, but is {start}")
    if constraint is not None:
        constraint = as_constraint(constraint, predictors, dtype)
        _require_free_coefficients(model, constraint)
    budget = Budget(steps, bool(history))
    plan = Plan(model, method, starter, penalty, covariance, budget, on_failure, starts)
    return plan, Inputs(covariance.weighed(data), start, constraint, levels=levels, lasso=lasso)


def _require_free_coefficients(model: Model, constraint: Constraint) -> None:
    if not (model.is_restricted and isinstance(constraint.matrix, np.ndarray)):
        return
    if constraint.matrix[:, : model.predictors.blocks[0].size].any():
        raise ValueError(
            "reml integrates over the coefficients, so a constraint cannot hold them; drop or add "
            "up their columns, or give a known part as the offset"
        )


def _lasso_arrays(
    lasso: Lasso, model: Model, method: Method, is_plain: bool, data: Data
) -> tuple[Numbers, Numbers, Numbers]:
    predictors = model.predictors
    if model.random:
        raise ValueError("the lasso cannot go with random effects")
    if not predictors.designs:
        raise ValueError("the lasso needs a family and an X, whose coefficients it shrinks")
    if not (is_plain and isinstance(method, FullStep)):
        raise ValueError(
            "the lasso needs Newton or FisherScoring, and cannot go with a constraint, with cov, "
            "with starts, or with a method as the start"
        )
    weights = np.ones(predictors.coefficients) if lasso.weights is None else lasso.weights
    xp = np if is_direct() else jnp
    strength, mix, weights = (
        xp.asarray(own, data.y.dtype) for own in (lasso.strength, lasso.mix, weights)
    )
    intercepts = sum(block.size // block.columns for block in predictors.designs)
    counts = predictors.coefficients, predictors.coefficients - intercepts
    if strength.ndim or mix.ndim or weights.size not in counts:
        raise ValueError(
            f"the lasso takes one strength, one mix, and {counts[0]} weights, or {counts[1]} "
            f"without the intercepts, but has {strength.size}, {mix.size} and {weights.size}"
        )
    if is_direct() and weights.size < counts[0]:
        for X in predictors.by_design(data.X):
            if np.ptp(np.reshape(X, (-1, X.shape[-1])), axis=0).all():
                raise ValueError(f"X has no intercept, so the lasso needs {counts[0]} weights")
    if is_direct() and not are_lasso_settings(strength, mix, weights):
        raise ValueError(
            "the lasso's strength and weights must be finite and at least 0, and its mix from 0 to "
            "1"
        )
    return strength, mix, weights.ravel()


def are_lasso_settings(strength: Numbers, mix: Numbers, weights: Numbers) -> ArrayLike:
    """Whether each is in its range."""
    sizes = strength + weights.sum()
    return (strength >= 0) & (mix >= 0) & (mix <= 1) & (weights >= 0).all() & (sizes < np.inf)


def _starting_levels(
    given: Mapping[str, float], model: Model, dtype: DTypeLike
) -> dict[str, np.ndarray]:
    """Starting values for some of a family's parameters, each on its own scale."""
    blocks = {block.name: block for block in model.predictors.blocks}
    xp = array_module(given)
    levels = {}
    for name, value in given.items():
        if name not in blocks:
            raise ValueError(f"start names {name!r}, but the parameters are {list(blocks)}")
        block, level = blocks[name], xp.asarray(value, dtype)
        if level.shape not in ((), block.shape):
            raise ValueError(
                f"start gives {name} one value for all the rows, of shape {block.shape}, not "
                f"{level.shape}; to give coefficients, make start one vector"
            )
        if is_direct() and not np.all(
            (level >= block.domain.lower) & (level <= block.domain.upper)
        ):
            raise ValueError(f"start has {name} = {level}, which is outside {block.domain}")
        levels[name] = level
    return levels


_MEANT = {
    "family": "the family is the argument `model`",
    "data": "the data are the argument `frame`",
    "subset": "select the rows of the frame first",
    "link": 'the link belongs to the model, as in Binomial("probit")',
    "groups": "write (1 | column) in the formula, or give cluster=",
    "cov_type": "the option is `cov`",
    "maxiter": "the option is `max_steps`",
    "exposure": "give its logarithm as offset=",
}


def require_options(options: Iterable[str], others: Iterable[str] = ()) -> None:
    """Raise unless each is an option of `fit`, or one of some others."""
    known = [*inspect.signature(make_plan).parameters, *others][2:]
    for name in options:
        if name not in known:
            raise TypeError(
                f"there is no option {name!r}: {_MEANT.get(name, f'the options are {known}')}"
            )


def whole_number(value: Any, name: str, least: int) -> int:
    """A count given as an argument."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


def require_maximiser(method: Method, purpose: str) -> None:
    """Raise unless the method maximises the likelihood."""
    if not isinstance(method, Maximiser):
        raise ValueError(f"{purpose} needs a method that maximises the likelihood, not {method}")


def split_constraint(given: Any) -> tuple[Any, Any]:
    """C and d, from `C` or `(C, d)`."""
    if isinstance(given, Constraint):
        return given
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    if is_pair and isinstance(given[0], tuple) and np.shape(given[0]) == np.shape(given[1]):
        is_pair = np.ndim(given[0]) > 1  # two rows written as tuples
    return given if is_pair else (given, None)


def as_constraint(given: Any, predictors: Predictors, dtype: DTypeLike) -> Constraint:
    """`C`, `(C, d)` or equations by name, with a column for every flat parameter."""
    if is_text(given):
        names = predictors.names()
        given = read_equations(given, names, whole_arrays(names))
    matrix, target = split_constraint(given)
    xp = array_module((matrix, target)) if not is_direct() else np
    matrix = xp.atleast_2d(xp.asarray(matrix, dtype))
    target = xp.asarray(0.0 if target is None else target, dtype)
    widths = sorted({predictors.coefficients, predictors.size} - {0})
    if matrix.ndim != 2 or matrix.shape[1] not in widths or len(matrix) == 0:
        wanted = " or ".join(map(str, widths))
        raise ValueError(f"C must be a matrix with {wanted} columns, but has shape {matrix.shape}")
    if target.shape not in ((), (len(matrix),)):
        raise ValueError(f"C has {len(matrix)} rows, but d has shape {target.shape}")
    if is_direct() and not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise ValueError("C and d must be finite")
    padded = xp.pad(matrix, ((0, 0), (0, predictors.size - matrix.shape[1])))
    return Constraint(padded, xp.broadcast_to(target, (len(matrix),)))
