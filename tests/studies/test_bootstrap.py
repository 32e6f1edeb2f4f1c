import numpy as np
import pytest

import jaxmle as jm
from tests.cases import *

LOGIT = jm.Binomial()
MEAN = jm.Likelihood(lambda mean, y, x: -((y - mean) ** 2) / 2)


@pytest.mark.parametrize(
    ("model", "data", "kind"),
    [
        (LOGIT, CORNFIELD, "parametric"),
        (LOGIT, CORNFIELD, "cases"),
        (jm.Multinomial(3), random_table(0, 3), "cases"),
    ],
    ids=["parametric", "trials", "table"],
)
@pytest.mark.thorough
def test_large_samples_give_the_wald_interval(model, data, kind):
    # The model is false for the table, so there the sandwich is the variance.
    fit = jm.fit(model, data, cov="sandwich" if data.y.ndim > 1 else None)
    study = jm.bootstrap(0, model, data, fit, replications=4000, kind=kind)
    close(study.stderr(), fit.stderr, 0.1)
    close((np.array(study.intervals()) - jm.confint(model, data, fit)) / fit.stderr, 0, atol=0.35)


def test_weighted_rows_and_clusters_give_the_exact_bootstrap_variance_of_a_mean():
    y, weights = np.arange(10.0) ** 2, np.arange(10) % 3
    data = jm.Data(y, weights=weights)
    study = jm.bootstrap(
        0, MEAN, data, jm.fit(MEAN, data, start=0.0), replications=8000, kind="cases"
    )
    close(study.stderr(), np.repeat(y, weights).std() / 3, 0.03)
    data = jm.Data(y, cluster=list("aabbccddee"))
    study = jm.bootstrap(
        0,
        MEAN,
        data,
        jm.fit(MEAN, data, start=0.0, cov="sandwich"),
        replications=8000,
        kind="cases",
    )
    close(study.stderr(), y.reshape(5, 2).mean(axis=1).std() / np.sqrt(5), 0.03)


def test_it_gives_a_paired_estimator_its_standard_error():
    fit, mle = jm.fit(LOGIT, CORNFIELD, method=jm.PGSC()), jm.fit(LOGIT, CORNFIELD)
    ratio = (
        jm.bootstrap(0, LOGIT, CORNFIELD, fit, replications=2000, method=jm.PGSC()).stderr()
        / mle.stderr
    )
    assert np.all((ratio > 1.1) & (ratio < 2))  # no regular estimator beats the MLE
    with pytest.warns(jm.FitWarning, match="another estimator"):
        jm.bootstrap(0, LOGIT, CORNFIELD, fit, replications=10)
