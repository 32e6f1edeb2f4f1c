"""A regression that can draw itself."""

from typing import Any

from jaxmle.frames import regression
from jaxmle.plots.axes import axes
from jaxmle.plots.checks import plot_residuals, plot_survival
from jaxmle.plots.curve import plot_curve


class Regression(regression.Regression):
    __doc__ = regression.Regression.__doc__

    def plot(
        self,
        x: str | None = None,
        *,
        by: str | None = None,
        kind: str | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Draw the fit, and return the axes.

        The "response" is the fitted curve in `x` with its band, over the observations. "survival"
        is the survival curve over Kaplan-Meier's, and the default for times with no covariates.
        Either has a curve for each level of `by`, and says where the other variables are held.
        "residuals" sets the quantile residuals against the normal distribution's quantiles.
        """
        fitted = self._fitted
        has_variables = len(fitted.prepared.design.table.columns) > 0
        if kind is None:
            kind = (
                "survival"
                if fitted.model.offers("log_survival") and not has_variables
                else "response"
            )
        if kind == "response":
            return plot_curve(self, x, by, level, axes(ax))
        if kind == "survival":
            return plot_survival(self, by or x, level, axes(ax))
        if kind == "residuals":
            return plot_residuals(self, level, axes(ax))
        raise ValueError(f'kind must be "response", "survival" or "residuals", not {kind!r}')
