"""One large fit: NumPy in, estimates and standard errors out.

The peers other than statsmodels compute no standard errors. Each runs at the loosest of its
tolerances 1e-4, 1e-6, ... that comes within 1e-6 standard errors of the optimum, as jaxmle does.
"""

import warnings

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from scipy import special
from sklearn.linear_model import LogisticRegression

import jaxmle as jm
from benchmarks.problems import correlated_binary, correlated_design
from benchmarks.timing import race, report, require_equal


def equally_accurate(peer, fit, within=1e-6):
    for tolerance in 10.0 ** -np.arange(4, 15, 2):
        if np.max(np.abs(peer(tolerance) - fit.params) / fit.stderr) < within:
            return lambda tolerance=tolerance: peer(tolerance)
    raise AssertionError("the peer never reached jaxmle's estimate")


def scikit_learn(y, X, solver):
    def estimate(tolerance):
        options = {"C": np.inf, "fit_intercept": False, "max_iter": 5000}
        params = LogisticRegression(solver=solver, tol=tolerance, **options).fit(X, y).coef_
        return params[0] if len(params) == 1 else params[1:] - params[0]

    return estimate


def glum(y, X):
    def estimate(tolerance):
        options = {"family": "binomial", "alpha": 0, "fit_intercept": False}
        return GeneralizedLinearRegressor(gradient_tol=tolerance, **options).fit(X, y).coef_

    return estimate


def logit(rows, columns):
    y, X = correlated_binary(rows, columns)
    rivals = {"jaxmle": lambda: jm.fit(jm.Binomial(), jm.Data(y, X))}
    first = race(rivals, 1)["jaxmle"]
    rivals["scikit-learn newton-cholesky"] = equally_accurate(
        scikit_learn(y, X, "newton-cholesky"), first.result
    )
    rivals["glum"] = equally_accurate(glum(y, X), first.result)
    timings = race(rivals, 3)
    timings["jaxmle"] = timings["jaxmle"]._replace(first=first.first)
    report(f"Logit, {rows:,} rows by {columns} columns", timings)


def probit(rows, columns):
    y, X = correlated_binary(rows, columns)

    def peer():
        result = sm.Probit(y, X, check_rank=False).fit(disp=0)
        return result.params, result.bse

    ours = lambda: jm.fit(jm.Binomial("probit"), jm.Data(y, X), cov="observed")  # noqa: E731
    timings = race({"jaxmle": ours, "statsmodels": peer}, 1)
    fit = timings["jaxmle"].result
    require_equal([fit.params, fit.stderr], timings["statsmodels"].result, fit.stderr)
    report(f"Probit, {rows:,} rows by {columns} columns", timings)


def multinomial(rows=100_000, columns=20, classes=10):
    rng = np.random.default_rng(0)
    X = correlated_design(rng, rows, columns)
    p = special.softmax(X @ rng.normal(0, columns**-0.5, (columns, classes)), axis=1)
    y = (p.cumsum(axis=1)[:, :-1] < rng.random((rows, 1))).sum(axis=1)

    def statsmodels():
        result = sm.MNLogit(y, X, check_rank=False).fit(disp=0)
        return result.params.T, result.bse.T

    rivals = {"jaxmle": lambda: jm.fit(jm.Multinomial(classes), jm.Data(y, X))}
    first = race(rivals, 1)["jaxmle"]
    fit = first.result
    rivals["scikit-learn newton-cholesky"] = equally_accurate(
        scikit_learn(y, X, "newton-cholesky"), fit
    )
    # L-BFGS stops on the change in its objective before it reaches 1e-6.
    rivals["scikit-learn lbfgs, to 1e-3"] = equally_accurate(scikit_learn(y, X, "lbfgs"), fit, 1e-3)
    timings = race(rivals, 3) | race({"statsmodels": statsmodels}, 1)
    timings["jaxmle"] = timings["jaxmle"]._replace(first=first.first)
    require_equal([fit.params, fit.stderr], timings["statsmodels"].result, fit.stderr)
    report(f"Multinomial, {rows:,} rows by {columns} columns, {classes} classes", timings)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logit(1_000_000, 50)
    logit(1_000_000, 10)
    logit(100_000, 300)
    probit(1_000_000, 50)
    multinomial()
