"""One model fitted to many data sets."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmle import storage
from jaxmle.fitting.failures.messages import cautions, warn
from jaxmle.fitting.resolve import conformed, resolve
from jaxmle.fitting.result import Fit, count_statuses, flatten
from jaxmle.inference.hypothesis import Tests
from jaxmle.models.data import Data, as_numbers
from jaxmle.models.free_form import AnyModel
from jaxmle.numerics.loop import Status
from jaxmle.studies.analysis import (
    Analysis,
    makes_groups,
    plan_analysis,
    require_direct,
    warn_if_interrupted,
    working_elements,
)
from jaxmle.studies.batches import Running, run_in_batches
from jaxmle.tracing.modes import precision
from jaxmle.tracing.statics import TRACED

if TYPE_CHECKING:
    import pandas as pd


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
    make_data: Callable[[Any], Data] = field(metadata=TRACED)
    analysis: Analysis

    def __call__(self, numbers: Array, slices: Any, options: Any) -> Any:
        model = self.analysis.plans[0].model
        like = model.predictors.unflatten(
            jnp.zeros(model.predictors.size)
        )  # which also asks for float64

        def analyse(one: Any) -> Any:
            return self.analysis(conformed(model, self.make_data(_widest(one)), like), options)

        return jax.vmap(analyse)(slices)


def _widest(tree: Any) -> Any:
    """Inputs travel in their own types, but narrow ones would make a user's arithmetic narrow."""
    wide = {"f": np.float64, "i": np.int64, "u": np.int64}
    return jax.tree.map(lambda x: jnp.asarray(x).astype(wide.get(x.dtype.kind, x.dtype)), tree)


def fit_many(
    model: AnyModel,
    make_data: Callable[[Any], Data],
    inputs: Any,
    *,
    hypothesis: Any = None,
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
    make_data: Callable[[Any], Data],
    inputs: Any,
    hypothesis: Any,
    running: Running,
    options: dict[str, Any],
) -> tuple[ManyFits, list[str]]:
    """`fit_many`, with its cautions returned and its failures left in the statuses."""
    inputs = jax.tree.map(_as_array, inputs, is_leaf=_is_rows)
    lengths = {len(leaf) for leaf in jax.tree.leaves(inputs)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"the inputs must have one length, of at least 1, but have {sorted(lengths)}"
        )
    (count,) = lengths
    with precision():
        first = jax.tree.map(lambda leaf: np.asarray(leaf[0]), inputs)
        example = make_data(_widest(first))
        groups_vary = getattr(example, "group", None) is not None and makes_groups(make_data, first)
        analysis, own = plan_analysis(model, example, [options], hypothesis, options, groups_vary)
        predictors = analysis.plans[0].predictors
        resolved, example = resolve(model, example, predictors.unflatten(np.zeros(predictors.size)))
        elements = working_elements(analysis.plans[0], example)
        piece = _Slices(functools.partial(make_data), analysis)  # traced, even if it is a class
        ((fits,), tests), done = run_in_batches(piece, inputs, own, count, elements, running)
    warn_if_interrupted(done, count)
    return ManyFits(fits, tests), cautions(resolved, example, options.get("cov"))


def _is_rows(node: Any) -> bool:
    """A list is one array, with an item for each data set. A tuple or a dict holds several."""
    return isinstance(node, list)


def _as_array(values: Any) -> Any:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or np.ma.isMaskedArray(values):
        array = np.asarray(as_numbers(values, "inputs"))
    if not array.ndim:
        raise ValueError("each input needs a first axis that runs over the data sets")
    return array


storage.register(ManyFits)
