"""A fresh process, to the summary of 600 rows: each kind of model against statsmodels' logit."""

import sys

from benchmarks.timing import in_fresh_process, race, report, require_equal

FRAME = """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
frame = pd.DataFrame({"x": rng.normal(size=600), "g": np.arange(600) // 20, "n": 12})
mean = np.exp(0.4 * frame.x + 0.5 * rng.normal(size=30)[frame.g] * (1 + frame.x / 2))
frame["count"] = rng.negative_binomial(2, 1 / (1 + mean)) * (rng.random(600) > 0.2)
frame = frame.assign(y=1 * (frame["count"] > 1),
wins=frame["count"].clip(0, 12))
"""
PEER = """import statsmodels.formula.api as smf
fit = smf.logit("y ~ x", frame).fit(); print(fit.summary())"""
ZINB = "frame, jm.ZeroInflated(jm.NegativeBinomial())"
MODELS = {
    "logit": '"y ~ x", frame',
    "negative binomial": '"count ~ x", frame, jm.NegativeBinomial()',
    "zero-inflated": '"count ~ x", frame, jm.ZeroInflated(jm.NegativeBinomial())',
    "hurdle": '"count ~ x", frame, jm.Hurdle(jm.NegativeBinomial())',
    "beta-binomial": '"wins ~ x", frame, jm.BetaBinomial(), trials="n"',
    "logit, (1 | g)": '"y ~ x + (1 | g)", frame',
    "zero-inflated, (1 | g)": f'"count ~ x + (1 | g)", {ZINB}',
    "zero-inflated, (x | g)": f'"count ~ x + (x | g)", {ZINB}',
}

if __name__ == "__main__":
    scripts = {"statsmodels": PEER} | {
        name: f"import jaxmle as jm; fit = jm.regress({call}); print(fit); assert fit.converged"
        for name, call in MODELS.items()
    }
    ending, rounds = '; print(fit.params["x"])', int(sys.argv[1]) if sys.argv[1:] else 3
    timings = race(
        {k: in_fresh_process("-c", FRAME + v + ending) for k, v in scripts.items()}, rounds
    )
    require_equal(timings["logit"].result, timings["statsmodels"].result, 1)
    report(
        "A fresh process, to a summary of 600 rows: how many times as long as statsmodels", timings
    )
