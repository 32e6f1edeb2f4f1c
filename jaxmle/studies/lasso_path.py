"""The lasso's path, with cross-validation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxmle import storage
from jaxmle.fitting.coordinates import build_problem
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.padding import without_weightless
from jaxmle.fitting.penalty import Lasso
from jaxmle.fitting.plan import Inputs, Plan, make_plan, whole_number
from jaxmle.fitting.progress import progress_bar
from jaxmle.fitting.result import flatten
from jaxmle.likelihood import per_row
from jaxmle.likelihood.checks import require_valid
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows
from jaxmle.likelihood.structure import has_one_scale, precision_ratio
from jaxmle.numerics.loop import code, is_usable
from jaxmle.numerics.roots import bisect
from jaxmle.solvers.sparse import Sparse, SparseAtUnitScale
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Positive, Real
from jaxmle.spec.free_form import AnyModel
from jaxmle.studies.analysis import require_direct
from jaxmle.studies.axes import plain, pyplot
from jaxmle.studies.batches import in_threads
from jaxmle.studies.sampling import as_key
from jaxmle.tracing.modes import Numbers, PyTree, precision, to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ALL_ZERO = 1e30
STRETCH = 25
"""How many strengths one run of the program takes. They share its standardised design."""

MOST_FAILURES = 3
"""After this many in a row, a path stops: weaker penalties would fail too."""


@dataclass(frozen=True, repr=False, eq=False)
class LassoPath:
    """What `lasso_path` returns.

    Attributes:
        strengths: From the largest down.
        params: The estimates from all the rows, with the strengths first. NaN where a fit failed.
        cv_loss: The mean negative log-likelihood of an observation that was left out. For a family
            with a scale, such as the normal, it is half the mean deviance.
        cv_stderr: Its standard error, from the spread of the folds' deviances.
        names: A label for each flattened parameter.
        is_penalised: Which of those the lasso shrinks.
    """

    strengths: np.ndarray
    params: np.ndarray
    cv_loss: np.ndarray
    cv_stderr: np.ndarray
    names: tuple[str, ...]
    is_penalised: np.ndarray

    @property
    def best(self) -> float:
        """The strength with the least loss."""
        return float(self.strengths[np.nanargmin(self.cv_loss)])

    @property
    def one_se(self) -> float:
        """The largest strength whose loss is within one standard error of the least."""
        best = np.nanargmin(self.cv_loss)
        return float(
            self.strengths[self.cv_loss <= self.cv_loss[best] + self.cv_stderr[best]].max()
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row a strength: `cv_loss`, `cv_stderr`, the `nonzero` slopes, and the estimates."""
        import pandas as pd

        flat, index = flatten(self.params, 1), pd.Index(self.strengths, name="strength")
        nonzero = np.sum(np.abs(flat[:, self.is_penalised]) > 0, axis=1)
        measures = {"cv_loss": self.cv_loss, "cv_stderr": self.cv_stderr, "nonzero": nonzero}
        return pd.concat(
            [pd.DataFrame(measures, index), pd.DataFrame(flat, index, self.names)], axis=1
        )

    def plot(self) -> "Figure":
        """Draw the coefficients and the loss against the strength, and give the figure."""
        figure, (paths, loss) = pyplot().subplots(1, 2, figsize=(9, 3.6), layout="constrained")
        for j in np.flatnonzero(self.is_penalised):
            paths.plot(self.strengths, flatten(self.params, 1)[:, j], label=plain(self.names[j]))
        loss.errorbar(self.strengths, self.cv_loss, self.cv_stderr, fmt=".", elinewidth=0.5)
        for ax, label in [(paths, "coefficient"), (loss, "cross-validated loss")]:
            for strength, style in [(self.best, "--"), (self.one_se, ":")]:
                ax.axvline(strength, color="black", linestyle=style, linewidth=1)
            ax.set(xscale="log", xlabel="strength", ylabel=label)
        loss.legend(loss.lines[-2:], ["best", "within one error"], frameon=False)
        if self.is_penalised.sum() <= 10:
            figure.legend(
                *paths.get_legend_handles_labels(), loc="outside left upper", frameon=False
            )
        return figure

    def __repr__(self) -> str:
        return (
            f"Lasso path of {len(self.strengths)} strengths: best {self.best:.4g}, and "
            f"{self.one_se:.4g} within one standard error"
        )


class _Stretch(NamedTuple):
    """Fits at successive strengths.

    Attributes:
        params: NaN where a fit failed, or was not tried.
        losses: Those of the rows left out.
        start: The last estimate, from which the next fit starts.
        failures: How many of the last fits failed.
    """

    params: PyTree
    losses: Any
    start: Array
    failures: Any


class _Found(NamedTuple):
    """A stretch, each slope's pull at its end, which are slopes, and whether a scale is held."""

    stretch: _Stretch
    pulls: Numbers
    is_slope: Numbers
    holds_scale: Any


@compiled(Tier.BATCH)
def _fit_stretch(
    plan: Plan, inputs: Inputs, left_out: Array, strengths: Array, before: _Stretch
) -> _Found:
    """The fits up to any NaN strength. A scale that is held stays at that of `before.start`."""
    unit = cast(Sparse, build_problem(plan, inputs).problem)
    unweighted = likelihood_of(plan.model, Rows(inputs.data))
    count = jnp.sum(strengths >= 0, dtype=jnp.int32)

    def fit(i: Array, stretch: _Stretch) -> _Stretch:
        problem = unit.scaled(strengths[i])
        found = plan.method.solve(problem, problem.locate(stretch.start), plan.budget)
        held = unit.params(found.x)
        loss = -jnp.sum(jnp.where(left_out > 0, left_out * unweighted.contributions(held), 0.0))
        whole = problem.completed(found, lambda rest: plan.method.solve(rest, found.x, plan.budget))
        usable = is_usable(whole.status)
        return _Stretch(
            stretch.params.at[i].set(jnp.where(usable, unit.params(whole.x), jnp.nan)),
            stretch.losses.at[i].set(jnp.where(usable, loss, jnp.nan)),
            jnp.where(usable, held, stretch.start),
            jnp.where(usable, 0, stretch.failures + 1),
        )

    def is_unfinished(state: tuple[Array, _Stretch]) -> Array:
        i, stretch = state
        return (i < count) & (stretch.failures < MOST_FAILURES)

    start = jnp.where(jnp.isnan(before.start), unit.params(unit.default_start()), before.start)
    first = code(0), before._replace(start=start)
    _, stretch = jax.lax.while_loop(is_unfinished, lambda at: (at[0] + 1, fit(*at)), first)
    x = unit.locate(stretch.start)
    slopes = unit.scaled(jnp.zeros_like(x[0])).stationarity(x) / unit.pull(x, jnp.ones_like(x))
    pulls = jnp.where(unit.absolute > 0, jnp.abs(slopes) / unit.absolute, 0.0)
    holds_scale = unit.holds_scale if isinstance(unit, SparseAtUnitScale) else None
    return _Found(stretch, pulls, unit.is_slope[: len(start)], holds_scale)


@compiled(Tier.INTERACTIVE)
def _saturated(model: Model, data: Data, null: Array) -> tuple[Array, Array]:
    """Each row's log-probability if it had its own predictor, and the precision of a scale."""

    def of_row(row: Data, eta: Array, *rest: Array) -> Array:
        if model.categories or (per_row.has_measure(model, "deviance") and not rest):
            return model.log_prob(row, eta, *rest) + per_row.deviance(model, row, eta, *rest) / 2
        if eta.ndim or model.predictors.domain is None:
            return jnp.zeros((), eta.dtype)
        slope = jax.grad(lambda shift: model.log_prob(row, eta + shift, *rest))
        reach = 60 if isinstance(model.predictors.domain, Real) else 4
        best = model.log_prob(row, eta + bisect(lambda at: slope(at) > 0, eta, reach, 90), *rest)
        return jnp.where(jnp.isfinite(best), best, model.log_prob(row, eta, *rest))

    ratio = precision_ratio(model, data, null[-1]) if has_one_scale(model) else jnp.ones(())
    return model.by_row(of_row, data, null), ratio


def _stretch_of(strengths: PyTree) -> np.ndarray:
    return np.pad(
        np.asarray(strengths, float), (0, STRETCH - len(strengths)), constant_values=np.nan
    )


def lasso_path(
    model: AnyModel,
    data: Data,
    *,
    mix: float = 1.0,
    strengths: npt.ArrayLike = 100,
    weights: npt.ArrayLike | None = None,
    folds: np.ndarray | int = 10,
    key: Array | int = 0,
    progress: bool | None = None,
) -> LassoPath:
    """Fit `Lasso(strength, mix, weights)` along a path, and cross-validate it.

    Each fit starts from the last, and the folds run side by side. Each fold standardises its own
    rows, and clusters are kept whole.

    Args:
        model: A family.
        data: The observations.
        mix: As in `Lasso`.
        strengths: The strengths; or how many, from the least that leaves no slope down to 1e-4 of
            that, or to 1e-2 if there are more coefficients than observations.
        weights: As in `Lasso`.
        folds: How many, drawn with the `key`; or each row's fold.
        key: A JAX key or an integer.
        progress: Whether to show a bar. By default long runs do, in a terminal or a notebook.
    """
    require_direct("lasso_path")
    with precision():
        plan, inputs = make_plan(model, data, penalty=Lasso(1.0, mix, weights))
        require_valid(plan.model, inputs.data)
        data = inputs.data
        counts = np.ones(len(data.y)) if data.weights is None else data.weights
        left_out = (_fold_marks(folds, data, counts > 0, key) * counts)[:, counts > 0]
        data, size = without_weightless(data.replace(weights=counts)), plan.predictors.size
        _, mix, weights = cast(tuple[Any, ...], inputs.lasso)
        _require_every_class(plan.model, data, left_out)
        missing = np.full((STRETCH, size), np.nan)
        blank = _Stretch(missing, missing[:, 0], missing[0], np.int32(0))
        first = Inputs(data, lasso=(np.ones(()), np.ones(()), weights))
        found, program = _fit_stretch.first_call(
            plan, first, 0 * data.weights, _stretch_of([ALL_ZERO]), blank
        )
        ((null, *_), *_), pull, is_penalised, holds_scale = to_host(found)
        if isinstance(strengths, int | None) and not holds_scale:
            _require_a_maximum(plan.model, len(data.y) - np.count_nonzero(left_out, axis=1).max())
        if np.isnan(null).any():
            raise ValueError(
                "the fit with no slopes fails, so there is no path; call fit to see why"
            )
        totals = left_out @ plan.model.family.size(data)
        ratio = 1e-4 if totals.sum() > size else 1e-2
        grid = _strengths(strengths, pull.max() / max(mix, 1e-3) * (1 + 1e-9), ratio)

        def path(held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = Inputs(
                data.replace(weights=data.weights - held), lasso=(np.ones(()), mix, weights)
            )
            params, losses, last = [], [], blank._replace(start=null)
            for some in np.split(grid, range(STRETCH, len(grid), STRETCH)):
                before = blank._replace(start=last.start, failures=last.failures)
                last = to_host(program(own, held, _stretch_of(some), before)[0])
                params.append(last.params[: len(some)])
                losses.append(last.losses[: len(some)])
                bar.update(len(some))
            return np.concatenate(params), np.concatenate(losses)

        with progress_bar(len(grid) * (1 + len(left_out)), progress) as bar:
            (params, _), *others = in_threads(path, [0 * data.weights, *left_out])
        saturated, precision_at_null = to_host(_saturated(plan.model, data, null))
    losses = np.array([loss for _, loss in others]) / totals[:, None]
    half_deviances = losses + (left_out @ saturated / totals)[:, None]
    if holds_scale:
        losses = half_deviances = half_deviances / precision_at_null
    spreads = (half_deviances - np.average(half_deviances, 0, totals)) ** 2
    loss = np.average(losses, 0, totals)
    stderr = np.sqrt(np.average(spreads, 0, totals) / (len(totals) - 1))
    loss[np.isnan(params[:, 0])] = np.nan
    if np.isnan(loss).all():
        raise ValueError("at every strength the fit of some fold failed; try fewer folds")
    if np.isnan(loss).any():
        warn(
            f"at {np.isnan(loss).sum()} of {len(grid)} strengths some fit failed, first at "
            f"{grid[np.isnan(loss)][0]:.3g}, so their losses are NaN."
        )
    predictors = plan.predictors
    return LassoPath(
        grid, predictors.unflatten(params), loss, stderr, predictors.names(), is_penalised
    )


class RareClass(ValueError):
    """All of one class lies in one fold. It holds the class's number or its label."""

    def __str__(self) -> str:
        return (
            f"all the rows of the class {self.args[0]} are in one fold, so the other folds cannot "
            "fit it; drop that class or merge it with another"
        )


def _require_every_class(model: Model, data: Data, left_out: np.ndarray) -> None:
    if model.family.outcome.has_classes or (model.categories == 2 and data.trials is None):
        table = data.y if data.y.ndim > 1 else np.equal.outer(data.y, range(model.categories))
        is_lost = ((data.weights - left_out) @ table == 0).any(axis=0) & table.any(axis=0)
        for number in np.flatnonzero(is_lost)[:1].tolist() if np.all(data.y % 1 == 0) else ():
            raise RareClass(number)


def _require_a_maximum(model: Model, rows: int) -> None:
    """Raise if a density can collapse onto this many rows, which no penalty on slopes prevents."""
    first, *others = model.predictors.blocks
    spreads = [block.name for block in others if isinstance(block.domain, Positive)]
    if spreads and not (model.family.discrete or model.categories) and first.size >= rows:
        raise ValueError(
            f"{first.size} coefficients can fit a fold's {rows} rows exactly, and with "
            f"{spreads[0]} free the likelihood then outgrows any penalty; fix it in a family of "
            "your own, or give the strengths"
        )


def _strengths(given: PyTree, largest: float, ratio: float) -> np.ndarray:
    if isinstance(given, int | None):
        if not largest > 0:
            raise ValueError("the lasso has nothing to shrink: no penalised column varies with y")
        return np.geomspace(largest, largest * ratio, whole_number(given or 100, "strengths", 1))
    grid = np.sort(np.asarray(given, float).ravel())[::-1]
    if not (len(grid) and np.all((grid >= 0) & (grid < np.inf))):
        raise ValueError("strengths must be finite and at least 0")
    return grid


def _fold_marks(
    folds: np.ndarray | int, data: Data, counts: np.ndarray, key: Array | int
) -> np.ndarray:
    """For each fold, which rows are in it."""
    units = np.arange(len(data.y)) if data.cluster is None else data.cluster
    if np.ndim(folds) == 0:
        labels, number = np.unique(units[counts]), whole_number(folds, "folds", 2)
        if number > len(labels):
            raise ValueError(
                f"there are {len(labels)} rows or clusters, too few for {number} folds"
            )
        order = np.asarray(jax.random.permutation(as_key(key), len(labels)))
        folds = order[np.minimum(np.searchsorted(labels, units), len(labels) - 1)] % number
    folds = np.asarray(folds)
    if folds.shape != counts.shape or len(np.unique(folds[counts])) < 2:
        raise ValueError(
            f"folds must be a number, or give each of {len(counts)} rows one of several"
        )
    if len(set(zip(units.tolist(), folds.tolist(), strict=True))) > len(np.unique(units)):
        raise ValueError("folds must keep each cluster whole")
    return np.equal.outer(np.unique(folds[counts]), folds)


storage.register(LassoPath)
