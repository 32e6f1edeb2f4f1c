"""One model fitted to many data sets."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.sharding import Mesh

from jaxmle import storage
from jaxmle.fitting.direct import fit_directly
from jaxmle.fitting.failures.messages import cautions, raise_if_asked, warn
from jaxmle.fitting.hypotheses import Hypothesis
from jaxmle.fitting.plan import Inputs, make_plan
from jaxmle.fitting.resolve import resolve
from jaxmle.fitting.result import Fit, count_statuses, flatten
from jaxmle.inference.hypothesis import Tests
from jaxmle.numerics.loop import Status
from jaxmle.spec.data import Data, as_numbers
from jaxmle.spec.free_form import AnyModel
from jaxmle.studies.analysis import (
    Analysis,
    makes_groups,
    plan_analysis,
    require_direct,
    task_sizes,
    warn_if_interrupted,
)
from jaxmle.studies.batches import Running, run_in_batches
from jaxmle.tracing.modes import PyTree, precision, to_host
from jaxmle.tracing.statics import TRACED

if TYPE_CHECKING:
    import pandas as pd

RAW_KEYS = "raw"
OUTLIER = 1e4
"""How many times its column's usual spread a value must be, to be able to mislead a batch."""


@dataclass(frozen=True, repr=False, eq=False)
class ManyFits:
    """What `fit_many` returns, as NumPy arrays with the data sets first.

    Attributes:
        fits: A batched `Fit`. Failed fits keep their places.
        tests: The batched result of `hypothesis_test`, if there was a hypothesis.
    """

    fits: Fit
    tests: Tests | None

    def to_frame(self) -> "pd.DataFrame":
        """A row a fit: each estimate and its `_stderr`, `loglik`, `status`, and any tests."""
        import pandas as pd

        fits, columns = self.fits, {}
        for name, *pair in zip(
            fits.names, flatten(fits.params, 1).T, flatten(fits.stderr, 1).T, strict=True
        ):
            columns[name], columns[f"{name}_stderr"] = pair
        status = pd.Categorical.from_codes(
            fits.status, pd.Index([status.name for status in Status])
        )
        columns |= {"loglik": fits.loglik, "status": status, "converged": fits.converged}
        for name, test in self.tests._asdict().items() if self.tests else ():
            columns[name], columns[f"{name}_p"] = test.statistic, test.pvalue
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        return repr(self.fits)


@dataclass(frozen=True)
class _Slices:
    make_data: Callable[[PyTree], Data] = field(metadata=TRACED)
    analysis: Analysis
    key_kinds: tuple[str | None, ...]

    def __call__(self, numbers: Array, slices: PyTree, inputs: Inputs) -> tuple[Fit, Tests | None]:
        def make(one: PyTree) -> Data:
            return self.make_data(_restored(one, self.key_kinds))

        default = jax.default_prng_impl.value
        kinds = {default if kind == RAW_KEYS else kind for kind in self.key_kinds}
        if kinds <= {None, "threefry2x32"}:
            return jax.vmap(lambda one: self.analysis(make(one), inputs))(slices)
        # Under vmap other generators draw a whole batch from its first key.
        return jax.vmap(self.analysis, (0, None))(jax.lax.map(make, slices), inputs)


def _key_kind(values: npt.ArrayLike) -> str | None:
    """The generator of an array of keys, `RAW_KEYS` for those of `PRNGKey`, or else None."""
    if not isinstance(values, jax.Array):
        return None
    if jnp.issubdtype(values.dtype, jax.dtypes.prng_key):
        return str(jax.random.key_impl(values))
    return RAW_KEYS if values.dtype == np.uint32 and values.shape[-1:] in ((2,), (4,)) else None


def _restored(tree: PyTree, key_kinds: tuple[str | None, ...]) -> PyTree:
    """Inputs travel in their own types, but narrow ones would make a user's arithmetic narrow."""
    wide = {"f": np.float64, "i": np.int64, "u": np.int64}

    def restored(values: Array, kind: str | None) -> Array:
        if kind is None:
            return jnp.asarray(values).astype(wide.get(values.dtype.kind, values.dtype))
        return (
            jnp.asarray(values) if kind == RAW_KEYS else jax.random.wrap_key_data(values, impl=kind)
        )

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(restored, leaves, key_kinds))


def fit_many(
    model: AnyModel,
    make_data: Callable[[PyTree], Data],
    inputs: PyTree,
    *,
    hypothesis: Hypothesis | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> ManyFits:
    """Fit `make_data(one)` for each slice `one` of the inputs, in float64 and on all cores.

    Memory beyond the inputs and results does not grow with their number. A fit that fails costs
    no other its result, and one warning counts them. An interrupt keeps what is done.

    Args:
        model: What to fit.
        make_data: A JAX function from one slice to a `Data`. What it captures is shared by all.
        inputs: An array, which may be mapped from a file, or a tuple or dict of them. The first
            axis runs over the data sets.
        hypothesis: `C`, `(C, d)` or equations by name, to test on every data set.
        batch_size: The most data sets that one call of the program holds.
        mesh: Devices to spread the data sets over.
        progress: Whether to show a bar. By default long runs do, in a terminal or a notebook.
        **fit_options: Those of `fit`.

    >>> import jaxmle as jm
    >>> fit_many(jm.Poisson(), jm.Data, [[1, 3], [4, 8]]).fits.params.round(6).ravel()
    array([2., 6.])
    """
    require_direct("fit_many")
    many, cautioned = run_many(
        model, make_data, inputs, hypothesis, Running(batch_size, mesh, progress), fit_options
    )
    fits = many.fits
    if failed := np.sum(~fits.converged):
        cautioned.append(
            f"{failed} of {len(fits.status)} fits failed "
            f"({count_statuses(fits.status[~fits.converged])}), first number "
            f"{np.argmin(fits.converged)}; call fit on one of them to see why."
        )
    warn(*cautioned)
    return many


def run_many(
    model: AnyModel,
    make_data: Callable[[PyTree], Data],
    inputs: PyTree,
    hypothesis: Hypothesis | None,
    running: Running,
    options: dict[str, object],
) -> tuple[ManyFits, list[str]]:
    """`fit_many`, with its cautions returned and its failures left in the statuses."""
    kinds = tuple(map(_key_kind, jax.tree.leaves(inputs, _is_rows)))
    inputs = jax.tree.map(_as_array, inputs, is_leaf=_is_rows)
    lengths = {len(leaf) for leaf in jax.tree.leaves(inputs)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"the inputs must have one length, of at least 1, but have {sorted(lengths)}"
        )
    (count,) = lengths
    with precision():
        first = jax.tree.map(lambda leaf: np.asarray(leaf[0]), inputs)
        example = make_data(_restored(first, kinds))
        groups_vary = getattr(example, "group", None) is not None and makes_groups(
            lambda one: make_data(_restored(one, kinds)), first
        )
        planned = plan_analysis(model, example, options, groups_vary)
        analysis, own = planned if hypothesis is None else planned.testing(hypothesis)
        predictors = analysis.plan.predictors
        _, example = resolve(model, example, predictors.unflatten(np.zeros(predictors.size)))
        sizes = task_sizes([analysis.plan], example)
        piece = _Slices(make_data, analysis, kinds)
        (fits, tests), done = run_in_batches(piece, inputs, own, count, sizes, running)
        if hypothesis is None and not analysis.plan.budget.history:
            _try_again(fits, model, lambda one: make_data(_restored(one, kinds)), inputs, options)
    raise_if_asked(analysis.plan, fits, None)
    warn_if_interrupted(done, count)
    return ManyFits(fits, tests), cautions(analysis.plan, example)


def _try_again(
    fits: Fit,
    spec: AnyModel,
    make_data: Callable[[PyTree], Data],
    inputs: PyTree,
    options: dict[str, Any],
) -> None:
    """Replace each failure that a direct call's second attempt could mend by that call's result."""
    failed = np.flatnonzero(~fits.converged & (fits.status != Status.INVALID_DATA))
    for numbers in np.split(failed, range(64, len(failed), 64)) if len(failed) else ():
        chosen = jax.tree.map(
            lambda values, at=numbers: np.asarray(values[np.resize(at, 64)]), inputs
        )
        sets = to_host(jax.lax.map(make_data, chosen))
        for i, number in enumerate(numbers):
            data = jax.tree.map(operator.itemgetter(i), sets)
            if not has_outlier(data):
                continue
            again = fit_directly(*make_plan(spec, data, **options)).fit
            for whole, own in zip(*map(jax.tree.leaves, (fits, again)), strict=True):
                whole[number] = own


def has_outlier(data: Data) -> bool:
    """Whether X has a gross outlier or a large origin, which can spoil the coordinates."""
    for X in jax.tree.leaves(data.X):
        X = np.asarray(X, float).reshape(len(X), -1)
        X = X if np.ndim(data.weights) == 0 else X[data.weights > 0]
        gaps = np.abs(X - np.median(X, axis=0))
        for column, own in zip(X.T, gaps.T, strict=True):
            if own.any() and np.abs(column).max() > OUTLIER * np.median(own[own > 0]):
                return True
    return False


def _is_rows(node: PyTree) -> bool:
    """A list is one array, with an item for each data set. A tuple or a dict holds several."""
    return isinstance(node, list)


def _as_array(values: PyTree) -> np.ndarray:
    if _key_kind(values) not in (None, RAW_KEYS):
        values = jax.random.key_data(values)
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or np.ma.isMaskedArray(values):
        array = np.asarray(as_numbers(values, "inputs"))
    if not array.ndim:
        raise ValueError("each input needs a first axis that runs over the data sets")
    return array


storage.register(ManyFits)
