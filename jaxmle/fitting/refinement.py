"""Check a likelihood that is an approximation against a more exact one."""

import numpy as np

from jaxmle.compiling.modes import to_host
from jaxmle.fitting.program import Figures
from jaxmle.likelihood.evaluate import loglik_and_score
from jaxmle.likelihood.model import Model
from jaxmle.models.data import Data

STILL = 1e-4
"""A change that does not matter: in the log-likelihood, or in standard errors."""


def needs_refining(model: Model, data: Data, figures: Figures) -> bool:
    """Whether the model's `refined` version would move this estimate or its log-likelihood."""
    if (finer := model.refined()) is None:
        return False
    loglik, score = to_host(loglik_and_score(finer, data, figures.params))
    moved = score @ np.nan_to_num(figures.cov) @ score
    # Over very many groups, a tiny error in each adds up to a shift that no ratio would see.
    slack = STILL + 1e-7 * abs(loglik)
    return not (
        moved < STILL**2 * max(1, len(data.y) / 1000) and abs(loglik - figures.loglik) < slack
    )
