"""A tenfold cross-validated logit path on 1,000 x 100, against glum and glmnet."""

import numpy as np
from glum import GeneralizedLinearRegressorCV
from sklearn.model_selection import PredefinedSplit

import jaxmle as jm
from benchmarks.timing import Timing, in_r, race, report, require_equal

if __name__ == "__main__":
    rng, folds = np.random.default_rng(0), np.arange(1, 1001) % 10
    X = rng.normal(size=(1000, 100)) + 0.5 * rng.normal(size=(1000, 1))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = 1.0 * (rng.random(1000) < 1 / (1 + np.exp(-X[:, :10] @ np.resize([0.6, -0.4], 10))))
    data, strengths = jm.Data(y, np.column_stack([np.ones(1000), X])), np.geomspace(0.15, 0.001, 50)
    peer = GeneralizedLinearRegressorCV(
        family="binomial",
        l1_ratio=1,
        alphas=strengths,
        cv=PredefinedSplit(folds),
        gradient_tol=1e-7,
        n_jobs=2,
    )
    timings = race(
        {
            "jaxmle": lambda: jm.lasso_path(jm.Binomial(), data, strengths=strengths, folds=folds),
            "glum": lambda: peer.fit(X, y).coef_,
        },
        2,
    )
    slopes = timings["jaxmle"].result.params[:, 1:]
    require_equal(slopes[np.argmin(np.abs(strengths - peer.alpha_))], timings["glum"].result, 1)
    if (printed := in_r("glmnet", y=y[None], design=X, strengths=strengths)) is not None:
        require_equal(slopes[-1], printed[1:], 1)
        timings["R's glmnet"] = Timing(0, printed[0], None)
    report("A tenfold cross-validated logit path of 50 strengths, 1,000 x 100", timings)
