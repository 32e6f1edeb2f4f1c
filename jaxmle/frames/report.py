"""A regression's summary, as text and as HTML."""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from jaxmle.fitting.penalty import Firth
from jaxmle.fitting.plan import Plan
from jaxmle.fitting.result import align
from jaxmle.frames.prepare import Prepared
from jaxmle.inference.goodness import information_criteria
from jaxmle.models.cells import CellModel
from jaxmle.models.weibull import Weibull
from jaxmle.numerics.loop import Status

if TYPE_CHECKING:
    from jaxmle.frames.regression import Regression

_STYLES = {
    "estimate": ".7g",
    "stderr": ".6g",
    "z": ".2f",
    "p": ".2g",
    "lower": ".5g",
    "upper": ".5g",
}


@dataclass(frozen=True, repr=False)
class Report:
    """Lines, a table of estimates, and more lines."""

    above: list[str]
    cells: list[list[str]]
    below: list[str]

    def __repr__(self) -> str:
        return "\n".join([*self.above, "", align(self.cells), "", *self.below])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        above, below = ("<br>".join(map(html.escape, lines)) for lines in (self.above, self.below))
        body = "".join(row(cells, "td") for cells in self.cells[1:])
        return f"<p>{above}</p><table>{row(self.cells[0], 'th')}{body}</table><p>{below}</p>"


def describe(
    result: "Regression", prepared: Prepared, plan: Plan, level: float, kind: str
) -> Report:
    """Put a regression into words."""
    model, status = result.model, Status(result.fit.status)
    link = f" ({model.distribution.name})" if hasattr(model, "distribution") else ""
    modelled = "the log of the scale of " * isinstance(model, Weibull) + prepared.modelled
    above = [
        f"{type(model).__name__}{link}: {prepared.formula}",
        f"Modelled: {modelled}",
        _rows(result, prepared),
    ]
    above += [f"Problem: {problem}" for problem in result.problems]
    if status in (Status.BOUNDARY, Status.CYCLED):
        above.append(f"Note: {status.meaning}; {status.advice}.")
    elif not result.converged:
        above.append("The figures below are the last iterate, not estimates.")

    aic, bic = information_criteria(model, result.data, result.fit)
    below = [f"Log-likelihood {result.loglik:.6f}, AIC {aic:.2f}, BIC {bic:.2f}"]
    # For rows of one subject each, these two measure nothing.
    if isinstance(model, CellModel) and result.converged and model.size(result.data).max() > 1:
        deviance, pearson, df, _, _ = result.goodness()
        below.append(
            f"Deviance {deviance:.4f} and Pearson's chi-square {pearson:.4f} on {df:g} "
            "degrees of freedom"
        )
    penalty = (
        ""
        if plan.penalty is None
        else " with Firth's penalty"
        if isinstance(plan.penalty, Firth)
        else " with a penalty"
    )
    below.append(
        f"{type(plan.method).__name__}{penalty}: {status.name} after {result.fit.steps} steps"
    )
    below.append(f"{_covariance(prepared, plan)}; {100 * level:g}% {kind.capitalize()} intervals")
    return Report(above, _cells(result.table(level, kind)), below)


def _rows(result: "Regression", prepared: Prepared) -> str:
    used, dropped = f"Rows used: {result.nobs}", prepared.dropped
    if "subject" in prepared.roles:
        used = f"People used: {result.nobs}, with {result.data.trials.sum():g} organs"
    if not dropped:
        return used
    shown = ", ".join(map(str, dropped[:10])) + ", ..." * (len(dropped) > 10)
    rows = "row" if len(dropped) == 1 else "rows"
    return f"{used}; {len(dropped)} {rows} dropped for missing values ({rows} {shown})"


def _covariance(prepared: Prepared, plan: Plan) -> str:
    if not plan.method.has_covariance:
        return "This estimator has no formula for its standard errors, which bootstrap gives"
    if plan.cov != "sandwich":
        return f"Standard errors from the {plan.cov} information"
    if "cluster" not in prepared.roles:
        return "Sandwich (HC0) standard errors"
    return (
        f"Sandwich standard errors over {len(set(prepared.data.cluster))} clusters of "
        f"{prepared.roles['cluster']}"
    )


def _cells(table: pd.DataFrame) -> list[list[str]]:
    has_odds = "odds_ratio" in table
    rows = [["", "estimate", "std. error", "z", "p", "lower", "upper"] + ["odds ratio"] * has_odds]
    for name, row in zip(table.index, table.to_dict("records"), strict=True):
        cells = [
            "" if math.isnan(row[key]) else format(row[key], style)
            for key, style in _STYLES.items()
        ]
        cells[:2] = [cell or "NaN" for cell in cells[:2]]
        if has_odds:
            odds = f"{row['odds_ratio']:.4g}"
            limits = (
                ""
                if math.isnan(row["odds_lower"])
                else f" ({row['odds_lower']:.4g}, {row['odds_upper']:.4g})"
            )
            cells.append("" if math.isnan(row["odds_ratio"]) else odds + limits)
        rows.append([str(name), *cells])
    return rows
