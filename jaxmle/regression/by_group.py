"""One formula fitted to each group of a frame's rows."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from jaxmle import storage
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.pages import Page
from jaxmle.fitting.penalty import Lasso
from jaxmle.fitting.result import count_statuses, flatten, interval_centres
from jaxmle.formula.prepare import Prepared
from jaxmle.inference.intervals import limits_in_domains
from jaxmle.likelihood.checks import counted_rows, require_valid
from jaxmle.mixed.quadrature import is_adaptive
from jaxmle.numerics.distributions import critical_value
from jaxmle.numerics.loop import Status, is_usable
from jaxmle.regression.result import Regression
from jaxmle.results import stored
from jaxmle.results.fitted import Fitted, frame_cautions, require_valid_rows, resolved
from jaxmle.results.tables import wald_table, with_ratios
from jaxmle.spec.data import Data, DataError
from jaxmle.studies.batches import Running
from jaxmle.studies.many import run_many

_STORED = ("params", "stderr", "groups", "problems")
INTERRUPTED = -1
MOST_EXPLAINED = 5
MOST_SHOWN = 30
MOST_PADDING = 1_000_000
"""The weightless rows that cost about as much as compiling for one more size of group."""


class Regressions:
    """What `regress(by=)` returns. `result[label]` is one group's own `Regression`.

    Levels, centring and splines are learnt once, from all the rows, so that a name means the
    same in every group.

    Attributes:
        params: The estimates, with a row a group. One that a group cannot give is NaN.
        stderr: Likewise the standard errors.
        groups: By group, the `rows`, the `loglik`, the `status` and whether it `converged`.
        problems: Anything that went wrong, in plain words.
    """

    def __init__(self, prepared: Prepared, options: Mapping[str, object], running: Running) -> None:
        data, fit_options = self._split(prepared, options)
        model, count = self._model, len(self._labels)
        self.problems = frame_cautions(prepared, data, fit_options)
        if not any(self._is_valid(data, rows) for rows in self._rows if len(rows)):
            require_valid_rows(prepared, model, data)
        params, stderr = (np.full((count, model.predictors.size), np.nan) for _ in range(2))
        loglik, df = np.full(count, np.nan), np.full_like(params, np.nan)
        self._centres = centres = np.full((2, *params.shape), np.nan)
        sizes = np.array([len(rows) for rows in self._rows])
        status = np.where(sizes > 0, INTERRUPTED, Status.INVALID_DATA)
        # A batch would need room for a group a row in every factor.
        is_batched = not model.has_several_factors
        if not is_batched:
            status[sizes > 0] = Status.SINGULAR
        for groups in _similar_sizes(sizes * is_batched):
            stacked = self._stacked(data, groups)
            fits = run_many(model.spec, _itself, stacked, None, running, fit_options)[0].fits
            done = groups[: len(fits.status)]
            params[done], stderr[done] = flatten(fits.params, 1), flatten(fits.stderr, 1)
            loglik[done], status[done] = fits.loglik, fits.status
            centres[:, done] = interval_centres(fits, 1)
            df[done] = np.nan if fits.df is None else fits.df.reshape(len(done), -1)
            if len(done) < len(groups):
                break

        reasons: dict[int, str] = {}
        for i in np.flatnonzero(status != INTERRUPTED).tolist():
            is_clean = is_usable(status[i]) and (
                status[i] != Status.CONVERGED or np.isfinite(stderr[i]).all()
            )
            # A group that lacks a level needs its own columns, and an integral its own nodes.
            is_needed = status[i] == Status.SINGULAR or (
                is_usable(status[i]) and is_adaptive(model)
            )
            if not is_needed and (is_clean or len(reasons) >= MOST_EXPLAINED):
                continue
            try:
                own = Fitted(self._part(i), self._options)
            except DataError as error:
                status[i], reasons[i] = Status.INVALID_DATA, f"{error}."
                continue
            hidden = np.where(own.is_identified(), 1.0, np.nan)
            params[i], stderr[i] = (
                own.naming.series(v) * hidden for v in (own.fit.params, own.fit.stderr)
            )
            loglik[i], status[i] = own.fit.loglik, own.fit.status
            centres[:, i] = [own.naming.series(v) * hidden for v in interval_centres(own.fit)]
            if own.fit.df is not None:
                df[i] = own.naming.series(np.broadcast_to(own.fit.df, own.flat.shape))
            if own.trouble and len(reasons) < MOST_EXPLAINED:
                reasons[i] = own.trouble

        usable = (status != INTERRUPTED) & is_usable(status)
        params[~usable] = centres[:, ~usable] = np.nan
        self.params, self.stderr = (
            pd.DataFrame(v, self._labels, self._naming.names) for v in (params, stderr)
        )
        words = ["INTERRUPTED" if code == INTERRUPTED else Status(code).name for code in status]
        counted = counted_rows(model, data)
        lengths = [counted[rows].sum() for rows in self._rows]
        by_group = {"rows": lengths, "loglik": loglik, "status": words, "converged": usable}
        self.groups = pd.DataFrame(by_group, self._labels)
        self._df = None if np.isnan(df).all() else df
        lines = [f"In {self._labels.name} {self._labels[i]}, {text}" for i, text in reasons.items()]
        if (failed := ~usable & (status != INTERRUPTED)).any():
            counts = count_statuses(status[failed])
            first = self._labels[failed.argmax()]
            lines.insert(
                0, f"{failed.sum()} of {count} groups have no estimate ({counts}), first {first}."
            )
        if lines:
            self.problems.append(" ".join(lines))

    def _split(self, prepared: Prepared, options: Mapping[str, object]) -> tuple[Any, ...]:
        """Find each group's rows. Returns the data and the options of `fit`."""
        if prepared.by is None:
            raise ValueError("by must name a column")
        self._prepared, self._options = prepared, dict(options)
        self._labels: Any = prepared.by_labels
        if self._labels is None:
            self._labels = pd.Index(pd.factorize(prepared.by, sort=True)[1], name=prepared.by.name)
        numbers = self._labels.get_indexer(prepared.by)
        ends = np.cumsum(np.bincount(numbers, minlength=len(self._labels)))[:-1]
        self._rows = np.split(np.argsort(numbers, kind="stable"), ends)
        self._model, data, self._naming, fit_options = resolved(prepared, options)
        return data, fit_options

    def _stored(self) -> dict[str, Any]:
        return {
            "prepared": stored.as_state(self._prepared),
            "options": stored.plain_options(self._options),
            "df": self._df,
            "centres": self._centres,
            **{name: getattr(self, name) for name in _STORED},
        }

    def _restored(self, state: dict[str, Any]) -> None:
        prepared, options = stored.from_state(state["prepared"]), state["options"]
        self._centres = state.get("centres", np.array([state["params"], state["stderr"]]))
        # A result of an earlier release left its sandwich, with z, unsaid.
        is_unsaid = "cluster" in prepared.roles and options.get("cov") is None
        if is_unsaid and not isinstance(options.get("penalty"), Lasso):
            options = options | {"cov": "sandwich"}
        self._split(prepared, options)
        vars(self).update({name: state[name] for name in _STORED}, _df=state["df"])

    def _is_valid(self, data: Data, rows: np.ndarray) -> bool:
        try:
            require_valid(self._model, jax.tree.map(lambda column: column[rows], data))
        except DataError:
            return False
        return True

    def _stacked(self, data: Data, groups: np.ndarray) -> Data:
        """These groups as one array, each filled up with weightless copies of its first row."""
        size = max(len(self._rows[i]) for i in groups)
        members = [self._rows[i] for i in groups]
        places = np.array([np.pad(m, (0, size - len(m)), constant_values=-1) for m in members])
        stacked = jax.tree.map(
            lambda column: column[np.where(places < 0, places[:, :1], places)], data
        )
        return stacked.replace(
            weights=(places >= 0) * (1.0 if data.weights is None else stacked.weights)
        )

    def _part(self, number: int) -> Prepared:
        if not len(self._rows[number]):
            raise DataError("no row is complete")
        part = self._prepared.part(self._rows[number])
        part.design.checked(part.matrices, part.design.table)
        return part

    def __getitem__(self, label: Hashable) -> Regression:
        result = Regression(self._part(cast(int, self._labels.get_loc(label))), self._options)
        warn(*result.problems)
        return result

    @property
    def converged(self) -> pd.Series:
        """By group, whether there is a usable estimate."""
        return self.groups["converged"]

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row a group and parameter, as in `Regression.table`, with the group's `status`."""
        index = pd.MultiIndex.from_product(
            [self._labels, self._naming.names], names=[self._labels.name, "term"]
        )
        estimates, errors = (
            pd.Series(frame.to_numpy().ravel(), index) for frame in (self.params, self.stderr)
        )
        size = len(self._naming.names)
        df = self._df
        if df is not None:  # a result of an earlier release has one for each group
            df = np.broadcast_to(df.reshape(len(df), -1), self.params.shape).ravel()
        table = wald_table(estimates, errors, level, df, self._model.is_restricted)
        places = np.arange(len(table)) % size
        multiples = critical_value(level, None if df is None else df.reshape(self.params.shape))
        centres, spreads = self._centres
        limits = limits_in_domains(centres, multiples * spreads, self._model.predictors.domains())
        table["lower"], table["upper"] = limits.reshape(2, -1)
        table = with_ratios(table, self._model, places)
        return table.assign(status=self.groups["status"].to_numpy().repeat(size))

    def _page(self) -> Page:
        rows = [[str(self._labels.name), "rows", *self._naming.names, "status"]]
        for label, group in self.groups[:MOST_SHOWN].iterrows():
            pairs = zip(self.params.loc[label], self.stderr.loc[label], strict=True)
            cells = [f"{estimate:.5g} ({error:.3g})" for estimate, error in pairs]
            rows.append([str(label), str(group["rows"]), *cells, group["status"]])
        above = [
            f"{self._model.name}: {self._prepared.formula.text}",
            f"{len(self._labels)} groups; estimates, with standard errors in brackets",
        ]
        hidden = len(self._labels) - MOST_SHOWN
        more = [f"table() has the other {hidden} groups too."] if hidden > 0 else []
        return Page([*above, *(f"Problem: {problem}" for problem in self.problems)], rows, more)

    def __repr__(self) -> str:
        return repr(self._page())

    def _repr_html_(self) -> str:
        return self._page()._repr_html_()


def _itself(data: Data) -> Data:
    return data


def _similar_sizes(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """The groups in a few sets, in each of which padding to the largest costs little."""
    waiting = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    while len(waiting):
        own = sizes[waiting]
        fits = (np.cumsum(own[0] - own) <= MOST_PADDING) | (2 * own >= own[0])
        yield waiting[fits]
        waiting = waiting[~fits]


storage.register(Regressions)
