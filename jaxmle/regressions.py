"""One formula fitted to each group of a frame's rows."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from jaxmle import storage
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.pages import Page
from jaxmle.fitting.result import count_statuses, flatten
from jaxmle.frames.prepare import Prepared
from jaxmle.likelihood.checks import counted_rows
from jaxmle.mixed.quadrature import is_adaptive
from jaxmle.models.data import Data
from jaxmle.numerics.loop import Status, is_usable
from jaxmle.regression import Regression
from jaxmle.results import stored
from jaxmle.results.fitted import Fitted, frame_cautions, require_valid_rows, resolved
from jaxmle.results.tables import wald_table, with_ratios
from jaxmle.studies.batches import Running
from jaxmle.studies.many import run_many

_STORED = ("params", "stderr", "groups", "problems")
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

    def __init__(
        self,
        prepared: Prepared,
        options: Mapping[str, Any],
        running: Running,
    ) -> None:
        numbers, data, options = self._split(prepared, options)
        model, labels = self._model, self._labels
        require_valid_rows(prepared, model, data)
        self.problems = frame_cautions(prepared, model, data)

        params, stderr = (np.full((len(labels), model.predictors.size), np.nan) for _ in range(2))
        loglik, df = np.full(len(labels), np.nan), np.full(len(labels), np.nan)
        status = np.full(len(labels), -1)
        for members in _similar_sizes(np.array([len(rows) for rows in self._rows])):
            fits = run_many(
                model.spec, _itself, self._stacked(data, members), None, running, options
            )[0].fits
            done = members[: len(fits.status)]
            params[done], stderr[done] = flatten(fits.params, 1), flatten(fits.stderr, 1)
            loglik[done], status[done] = fits.loglik, fits.status
            df[done] = np.nan if fits.df is None else fits.df
            if len(done) < len(members):
                break
        # A group that lacks a level needs its own columns, and a doubtful one a direct call's care.
        doubtful = (status == Status.SINGULAR) | (
            is_usable(status) & (status >= 0) & (is_adaptive(model))
        )
        for i in np.flatnonzero(doubtful):
            own = Fitted(self._part(int(i)), self._options)
            hidden = np.where(own.is_identified(), 1.0, np.nan)
            params[i], stderr[i] = (
                own.naming.series(v) * hidden for v in (own.fit.params, own.fit.stderr)
            )
            loglik[i], status[i] = own.fit.loglik, own.fit.status
        usable = (status >= 0) & is_usable(status)
        params[~usable] = np.nan
        self.params, self.stderr = (
            pd.DataFrame(v, self._labels, self._naming.names) for v in (params, stderr)
        )
        words = [Status(code).name if code >= 0 else "INTERRUPTED" for code in status]
        sizes = np.bincount(numbers, counted_rows(model, data)).astype(int)
        self.groups = pd.DataFrame(
            {"rows": sizes, "loglik": loglik, "status": words, "converged": usable}, self._labels
        )
        self._df = df if model.combination.has_variance else None
        if (failed := ~usable & (status >= 0)).any():
            self.problems.append(
                f"{failed.sum()} of {len(labels)} groups have no estimate "
                f"({count_statuses(status[failed])}), first {labels[failed.argmax()]}; "
                "a fit of one alone says why."
            )

    def _split(self, prepared: Prepared, options: Mapping[str, Any]) -> tuple[Any, ...]:
        """Find each group's rows. Returns each row's group, the data and the options of `fit`."""
        if prepared.by is None:
            raise ValueError("by must name a column")
        self._prepared, self._options = prepared, dict(options)
        numbers, labels = pd.factorize(prepared.by, sort=True)
        self._labels = pd.Index(labels, name=prepared.by.name)
        ends = np.cumsum(np.bincount(numbers))[:-1]
        self._rows = np.split(np.argsort(numbers, kind="stable"), ends)
        self._model, data, self._naming, fit_options = resolved(prepared, options)
        return numbers, data, fit_options

    def _stored(self) -> dict[str, Any]:
        return {
            "prepared": stored.as_state(self._prepared),
            "options": stored.plain_options(self._options),
            "df": self._df,
            **{name: getattr(self, name) for name in _STORED},
        }

    def _restored(self, state: dict[str, Any]) -> None:
        self._split(stored.from_state(state["prepared"]), state["options"])
        vars(self).update({name: state[name] for name in _STORED}, _df=state["df"])

    def _stacked(self, data: Data, members: np.ndarray) -> Data:
        """These groups as one array, each filled up with weightless copies of its first row."""
        size = max(len(self._rows[i]) for i in members)
        places = np.array(
            [
                np.pad(self._rows[i], (0, size - len(self._rows[i])), constant_values=-1)
                for i in members
            ]
        )
        stacked = jax.tree.map(
            lambda column: column[np.where(places < 0, places[:, :1], places)], data
        )
        return stacked.replace(
            weights=(places >= 0) * (1.0 if data.weights is None else stacked.weights)
        )

    def _part(self, number: int) -> Prepared:
        return self._prepared.part(self._rows[number])

    def __getitem__(self, label: Any) -> Regression:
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
        table = wald_table(
            estimates, errors, level, None if self._df is None else self._df.repeat(size)
        )
        table = with_ratios(table, self._model, np.arange(len(table)) % size)
        return table.assign(status=self.groups["status"].to_numpy().repeat(size))

    def _page(self) -> Page:
        rows = [[str(self._labels.name), "rows", *self._naming.names, "status"]]
        for label, group in self.groups[:MOST_SHOWN].iterrows():
            pairs = zip(self.params.loc[label], self.stderr.loc[label], strict=True)
            rows.append(
                [
                    str(label),
                    str(group["rows"]),
                    *(f"{e:.5g} ({s:.3g})" for e, s in pairs),
                    group["status"],
                ]
            )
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
    waiting = np.argsort(-sizes, kind="stable")
    while len(waiting):
        own = sizes[waiting]
        fits = (np.cumsum(own[0] - own) <= MOST_PADDING) | (2 * own >= own[0])
        yield waiting[fits]
        waiting = waiting[~fits]


storage.register(Regressions)
