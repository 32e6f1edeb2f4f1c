"""Palmgren's model, against VGAM (see `families.R`)."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmle as jm
from tests.cases import *


def eyes():
    frame = example("survival", "retinopathy")
    return frame.assign(type=pd.Categorical(frame.type, ["juvenile", "adult"]))


def test_palmgren_matches_vgam_in_any_order():
    frame = eyes().sample(frac=1, random_state=0)
    result = jm.regress("status ~ trt + risk + type", frame, jm.Palmgren(), subject="id")
    *coefficients, ratio = result.params
    printed(
        [*coefficients, np.log(ratio), result.loglik],
        "-1.682978 -1.023567 0.170864 0.159655 1.103967 -243.78092",
    )
    close(result.stderr / [1, 1, 1, 1, ratio], EXAMPLES["palmgren"]["stderr"], 1e-5)
    eta = design(frame.trt, frame.risk, frame.type == "adult") @ coefficients
    close([result.predict(), result.predict(frame)], [special.expit(eta)] * 2)
    close(result.residuals("response"), frame.status - special.expit(eta))
    close(result.margins().estimate["risk"], np.mean(stats.logistic.pdf(eta)) * coefficients[2])
    with pytest.raises(jm.DataError, match="Palmgren"):
        jm.regress("status ~ trt", frame, jm.Donner(), subject="id")


@pytest.mark.thorough
def test_people_with_one_eye_count():
    # With an odds ratio of 1 the eyes are independent, and the fit is a logit's.
    frame = eyes().iloc[np.arange(394) % 7 > 0]
    paired = jm.regress(
        "status ~ trt + risk", frame, jm.Palmgren(), subject="id", constraint="odds_ratio = 1"
    )
    single = jm.regress("status ~ trt + risk", frame)
    close([*paired.params[:3], paired.loglik], [*single.params, single.loglik])
    wide = eyes().pivot(index="id", columns="trt", values="status").set_axis(["a", "b"], axis=1)
    pairs, donner = (
        jm.regress("a + b ~ 1", wide, jm.Palmgren()),
        jm.regress("I(a + b) ~ 1", wide, jm.Donner()),
    )
    close(pairs.loglik, donner.loglik - np.log(2) * np.sum(wide.a != wide.b))  # both are saturated


@mpmath.workdps(80)
def test_palmgrens_cells_in_the_tails():
    for first, second, r in [
        (30, 35, 0.01),
        (-30, 4, 900),
        (2, 3, 1e-4),
        (0.3, 0.3, 1),
        (-40, -40, 3),
    ]:
        a, b = (1 / (1 + mpmath.exp(-mpmath.mpf(eta))) for eta in (first, second))
        s = 1 + (a + b) * (mpmath.mpf(r) - 1)
        both = 2 * r * a * b / (s + mpmath.sqrt(s**2 - 4 * r * (mpmath.mpf(r) - 1) * a * b))
        for y, cell in zip(
            jm.Palmgren.support, [1 - a - b + both, b - both, a - both, both], strict=True
        ):
            value = jm.loglik(jm.Palmgren(), [first, second, r], jm.Data([y], np.eye(2)[None]))
            close(value, float(mpmath.log(cell)), 1e-10, 1e-14)
