"""A fresh process, to the summary of 600 rows: each kind of model against statsmodels' logit.

An argument gives the number of runs, of which the median counts.
"""

import statistics
import sys
import time

from benchmarks.timing import in_fresh_process, require_equal

FRAME = """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
frame = pd.DataFrame({"x": rng.normal(size=600), "g": np.arange(600) // 20, "n": 12})
mean = np.exp(0.4 * frame.x + 0.5 * rng.normal(size=30)[frame.g] * (1 + frame.x / 2))
frame["count"] = rng.negative_binomial(2, 1 / (1 + mean)) * (rng.random(600) > 0.2)
frame = frame.assign(
    y=1 * (frame["count"] > 1), wins=frame["count"].clip(0, 12), grade=frame["count"].clip(0, 2),
    time=rng.gamma(2, mean), share=rng.beta(2 * mean, 2), pair=np.arange(600) // 2,
)
"""
PEER = """import statsmodels.formula.api as smf
fit = smf.logit("y ~ x", frame).fit(); print(fit.summary())"""
ZINB = "frame, jm.ZeroInflated(jm.NegativeBinomial())"
FIXED = {
    "logit": '"y ~ x", frame',
    "Poisson": '"count ~ x", frame, jm.Poisson()',
    "normal": '"time ~ x", frame, jm.Normal()',
    "gamma": '"time ~ x", frame, jm.Gamma()',
    "Weibull": '"time ~ x", frame, jm.Weibull(), event="y"',
    "beta": '"share ~ x", frame, jm.Beta()',
    "ordinal": '"grade ~ x", frame, jm.Ordinal()',
    "multinomial": '"grade ~ x", frame, jm.Multinomial()',
    "Palmgren": '"y ~ x", frame, jm.Palmgren(), subject="pair"',
    "beta-binomial": '"wins ~ x", frame, jm.BetaBinomial(), trials="n"',
    "negative binomial": '"count ~ x", frame, jm.NegativeBinomial()',
    "the same, zero-inflated": f'"count ~ x", {ZINB}',
    "a user's family": '"time ~ x", frame, Wald()',
    "a negative binomial with a hurdle": '"count ~ x", frame, jm.Hurdle(jm.NegativeBinomial())',
}
RANDOM = {
    "logit, (1 | g)": '"y ~ x + (1 | g)", frame',
    "Poisson, (x | g)": '"count ~ x + (x | g)", frame, jm.Poisson()',
    "ordinal, (1 | g)": '"grade ~ x + (1 | g)", frame, jm.Ordinal()',
    "zero-inflated, (1 | g)": f'"count ~ x + (1 | g)", {ZINB}',
    "zero-inflated, (x | g)": f'"count ~ x + (x | g)", {ZINB}',
}
OURS = """import jax.numpy as jnp, jaxmle as jm
class Wald(jm.Family):
    parameters = {{"mu": jm.Positive(), "shape": jm.Positive()}}
    def log_prob(self, y, mu, shape):
        return jnp.log(shape / (2 * jnp.pi * y**3)) / 2 - shape * (y / mu - 1) ** 2 / (2 * y)
fit = jm.regress({}); print(fit); assert fit.converged"""


def timed(script):
    """The seconds, and the log-likelihood."""
    ending, start = '; print(fit.llf if hasattr(fit, "llf") else fit.loglik)', time.perf_counter()
    loglik = in_fresh_process("-c", FRAME + script + ending)()
    return time.perf_counter() - start, loglik


if __name__ == "__main__":
    scripts = {"statsmodels": PEER} | {k: OURS.format(v) for k, v in (FIXED | RANDOM).items()}
    count = int(sys.argv[1]) if sys.argv[1:] else 3
    runs = [{name: timed(script) for name, script in scripts.items()} for _ in range(count)]
    require_equal(runs[0]["logit"][1], runs[0]["statsmodels"][1], 1)
    seconds = {name: statistics.median(run[name][0] for run in runs) for name in scripts}
    print("\nA fresh process, to a summary of 600 rows; statsmodels' logit takes this share")
    for name, own in seconds.items():
        print(f"  {name:32}{own:6.1f} s{seconds['statsmodels'] / own:7.2f}")
    for title, models in {"family": FIXED, "with random effects": RANDOM}.items():
        print(f"  the worst {title}: {seconds['statsmodels'] / max(map(seconds.get, models)):.2f}")
