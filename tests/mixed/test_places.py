"""Random terms on any parameter. `places.R` writes R's values."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from jax.scipy import stats

import jaxmle as jm
from tests import users
from tests.cases import *

R = json.loads(Path(__file__).with_name("places.json").read_text())
TICKS, SLEEP = example("lme4", "grouseticks"), example("lme4", "sleepstudy")
BOTH_PARTS = "cHEIGHT + (1 | LOCATION)"


def ticks(family):
    return jm.regress(f"TICKS ~ {BOTH_PARTS}", TICKS, family, formulas={"zero": BOTH_PARTS})


def test_both_parts_of_a_zero_inflated_model_match_glmmtmb():
    result = ticks(jm.ZeroInflated(jm.Poisson()))
    printed(result.loglik, "-1413.1882")
    close(result.params, [0.99506, -0.024482, -1.94129, 0.014355, 1.0847, 0.81136], 3e-4)
    assert list(result.params.index[-2:]) == [
        "sd(Intercept | LOCATION)",
        "sd(zero:Intercept | LOCATION)",
    ]
    b, effects = result.params.to_numpy(), result.random_effects().estimate
    rows, height = TICKS[:3], TICKS.cHEIGHT[:3].to_numpy()
    own = effects["zero:Intercept | LOCATION"][rows.LOCATION].to_numpy()
    close(result.predict(rows, kind="zero"), scipy.special.expit(b[2] + b[3] * height + own))
    close(
        result.predict(rows),
        result.predict(rows, kind="mu") * (1 - result.predict(kind="zero")[:3]),
    )
    # The two effects are independent, so the mean over groups is a product.
    kept = scipy.stats.norm.expect(
        lambda u: scipy.special.expit(-b[2] - b[3] * height[0] - b[5] * u)
    )
    close(
        result.predict(rows, group="average")[0],
        kept * np.exp(b[0] + b[1] * height[0] + b[4] ** 2 / 2),
    )
    assert str(pickle.loads(pickle.dumps(result)).predict(rows)) == str(result.predict(rows))


@pytest.mark.thorough
def test_a_hurdle_matches_glmmtmb():
    result = ticks(jm.Hurdle(jm.Poisson()))
    close([result.loglik, *result.params], R["hurdle"], 2e-4)


class Line(jm.Family):
    parameters = {"a": jm.Real(), "b": jm.Real(), "sigma": jm.Positive()}

    def mean(self, a, b, Days):
        return a + b * Days

    def log_prob(self, y, a, b, sigma, Days):
        return stats.norm.logpdf(y, a + b * Days, sigma)

    def log_cdf(self, y, a, b, sigma, Days):
        return stats.norm.logcdf(y, a + b * Days, sigma)

    def sample(self, key, a, b, sigma, Days):
        return a + b * Days + sigma * jax.random.normal(key)


def line(slope="(1 | p | Subject)"):
    return jm.regress("Reaction ~ (1 | p | Subject)", SLEEP, Line(), formulas={"b": slope})


def test_tagged_effects_are_a_random_slope_in_all_that_is_said():
    tagged = line()
    plain = jm.regress("Reaction ~ Days + (Days | Subject)", SLEEP, jm.Normal(), reml=False)
    printed(tagged.loglik, "-875.969672")  # lmer
    close([tagged.params, tagged.stderr], [plain.params, plain.stderr], 1e-5)
    assert tagged.params.index[-1] == "cor(Intercept, b:Intercept | Subject)"
    close(tagged.random_effects(), plain.random_effects(), 1e-5)
    for options in ({}, {"group": "typical"}, {"group": "average", "interval": "prediction"}):
        close(
            *(r.predict(SLEEP[:12:5], **{"interval": True} | options) for r in (tagged, plain)),
            1e-4,
        )
    close(*(r.means("Days", at={"Days": [2, 7]}) for r in (tagged, plain)), 1e-5)
    close(tagged.residuals("response"), plain.residuals("response"), 0, 1e-4)


@pytest.mark.thorough
def test_tagged_effects_in_residuals_comparisons_and_studies():
    tagged, apart = line(), line("(1 | Subject)")
    printed(jm.compare(apart, tagged).statistic.iloc[1], "0.0639")  # lme4's anova
    close(tagged.residuals("quantile").std(), 1, 0.1)
    fits = tagged.simulate(0, replications=200).fits["mle"]
    close(np.median(fits.params, axis=0)[:5], tagged.params[:5], 0.12)
    assert len(tagged.plot(kind="effects").figure.axes) == 2


class Absorption(jm.Family):
    parameters = {"lCl": jm.Real(), "lKa": jm.Real(), "lKe": jm.Real(), "sigma": jm.Positive()}

    def log_prob(self, y, lCl, lKa, lKe, sigma, Dose, Time):
        ka, ke = jnp.exp(lKa), jnp.exp(lKe)
        shape = (jnp.exp(-ke * Time) - jnp.exp(-ka * Time)) / (ka - ke)
        return stats.norm.logpdf(y, Dose * jnp.exp(lKe + lKa - lCl) * shape, sigma)


@pytest.mark.parametrize(
    "start", [{"lCl": -3, "lKa": 0.5, "lKe": -2.5}, {"lCl": -2, "lKa": 1.5, "lKe": -1.5}]
)
def test_a_nonlinear_mean_matches_a_bare_laplace_program(start):
    frame, effects = example("datasets", "Theoph"), {"lKa": "(1 | Subject)"}
    result = jm.regress("conc ~ (1 | Subject)", frame, Absorption(), formulas=effects, start=start)
    printed(result.loglik, "-177.870206")
    close(result.params, [-3.226680, 0.479061, -2.458882, 0.707976, 0.167356, 0.65393], 1e-5)


def test_the_modes_of_many_groups_with_heavy_tails_are_found():
    rng, g = np.random.default_rng(0), np.arange(800) // 2
    y = 2 * rng.normal(size=400)[g] + rng.standard_t(4, 800)
    result = jm.regress("y ~ (1 | g)", {"y": y, "g": g}, users.Heavy())
    (mu, sigma, sd), modes = result.params, result.random_effects().estimate.to_numpy()

    def log_joint(b):
        return (
            scipy.stats.t.logpdf(y, 4, mu + b[g], sigma).reshape(-1, 2).sum(1) - (b / sd) ** 2 / 2
        )

    assert all((log_joint(modes + step) < log_joint(modes)).all() for step in (-1e-4, 1e-4))


class Item(jm.Family):
    parameters = {"ease": jm.Real(), "trait": jm.Real()}
    support = (0, 1)

    def log_prob(self, y, ease, trait):
        return jax.nn.log_sigmoid((2 * y - 1) * (ease + trait))


class Trait(Item):
    parameters = {"trait": jm.Real(), "ease": jm.Real()}
    log_prob = Item.log_prob


@pytest.mark.thorough
def test_a_latent_trait_has_effects_and_no_coefficient():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"who": np.arange(400) // 8, "item": list("abcd") * 100})
    frame["y"] = 1 * (rng.logistic(size=400) < 1.5 * rng.normal(size=50)[frame.who])
    model, trait = jm.RandomIntercept(jm.Binomial(), 1), "0 + (1 | who)"
    plain = jm.regress("y ~ item + (1 | who)", frame, model)
    for result in (
        jm.regress("y ~ item", frame, Item(), formulas={"trait": trait}),
        jm.regress(f"y ~ {trait}", frame, jm.Mixed(Trait(), nodes=1), formulas={"ease": "item"}),
    ):
        close([result.loglik, *result.params], [plain.loglik, *plain.params], 1e-5)
        close(*(r.predict(frame[:3], interval=True).iloc[:, :2] for r in (result, plain)), 1e-5)
        close(result.predict(kind="trait")[::8], plain.random_effects().estimate, 1e-5)
        assert "sd" in str(result)


def test_a_term_that_cannot_be_identified_or_integrated_is_refused_by_name():
    rows, family = TICKS.assign(row=np.arange(len(TICKS)), one=1), jm.ZeroInflated(jm.Poisson())
    for term, words in [
        ("(1 | row)", r"\(zero:Intercept \| row\) cannot be identified"),
        ("(1 | one)", r"\(zero:Intercept \| one\) cannot be estimated from only one group"),
        ("(1 | YEAR) + (1 | YEAR)", "two random terms both have"),
    ]:
        with pytest.raises(ValueError, match=words):
            jm.regress("TICKS ~ 1", rows, family, formulas={"zero": term})
    with pytest.raises(ValueError, match="reml needs every random term on the first"):
        jm.regress(
            "Reaction ~ 1", SLEEP, jm.Normal(), formulas={"sigma": "(1 | Subject)"}, reml=True
        )
    with pytest.raises(ValueError, match="on must give 'group' one of"):
        jm.fit(jm.Mixed(jm.Normal(), on={"group": "sd"}), jm.Data(SLEEP.Reaction, group=SLEEP.Days))


def test_each_term_of_one_grouping_shows_its_own_effects():
    result = jm.regress("Reaction ~ Days + (Days || Subject)", SLEEP, jm.Normal())
    slopes = result.random_effects().loc["Days | Subject"][:3]
    close(slopes.estimate, [9.323497, -8.599176, -5.387794], 1e-4)  # lme4's ranef
