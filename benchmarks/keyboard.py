"""What a user waits for at the keyboard: a first summary, an analysis, and a loop of small fits."""

import numpy as np
import statsmodels.api as sm

import jaxmle as jm
from benchmarks.problems import correlated_binary
from benchmarks.timing import in_fresh_process, race, report, require_equal

FRAME = """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
frame = pd.DataFrame({"x": rng.normal(size=200), "group": rng.choice(["a", "b", "c"], 200)})
frame["y"] = (rng.random(200) < 1 / (1 + np.exp(-frame.x))).astype(int)
"""
SCRIPTS = {
    "jaxmle": 'import jaxmle as jm; fit = jm.regress("y ~ x + group", frame); print(fit)',
    "statsmodels": "import statsmodels.formula.api as smf; "
    'fit = smf.logit("y ~ x + group", frame).fit(); print(fit.summary())',
}


TRIAL = """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
frame = pd.DataFrame({"age": rng.normal(60, 9, 700), "dose": rng.gamma(4, 2, 700),
                      "site": rng.choice(["a", "b", "c"], 700)})
risk = 1 / (1 + np.exp(3 - 0.04 * frame.age - 0.1 * frame.dose))
frame["y"] = (rng.random(700) < risk).astype(int)
"""
# statsmodels has no profile intervals, so its script takes Wald's.
ANALYSES = {
    "jaxmle": """
import jaxmle as jm
fit = jm.regress("y ~ age + dose + site", frame)
print(fit)
test = fit.test("site").wald.statistic
print(fit.confint(kind="profile"))
margin = fit.margins().estimate["age"]
risk = fit.predict(frame[:50], interval=True)["estimate"].mean()
others = [jm.regress(f, frame).loglik for f in ("y ~ age", "y ~ age * site + np.log(dose)")]
print(test, margin, risk, *others)
""",
    "statsmodels": """
import statsmodels.formula.api as smf
fit = smf.logit("y ~ age + dose + site", frame).fit(disp=0)
print(fit.summary())
test = fit.wald_test("site[T.b] = 0, site[T.c] = 0", scalar=True).statistic
print(fit.conf_int())
margin = fit.get_margeff(dummy=True).summary_frame()["dy/dx"]["age"]
risk = fit.get_prediction(frame[:50]).summary_frame()["predicted"].mean()
others = [smf.logit(f, frame).fit(disp=0).llf for f in ("y ~ age", "y ~ age * site + np.log(dose)")]
print(test, margin, risk, *others)
""",
}


DRAWS = """
import numpy as np
rng = np.random.default_rng(0)
X = np.column_stack([np.ones(200), rng.normal(size=(200, 3))])
ys = 1.0 * (rng.random((2000, 200)) < 1 / (1 + np.exp(-X[:, 1])))
"""
LOOPS = {
    "jaxmle": "import jaxmle as jm; fits = [jm.fit(jm.Binomial(), jm.Data(y, X)) for y in ys]",
    "statsmodels": "import statsmodels.api as sm; fits = [sm.Logit(y, X).fit(disp=0) for y in ys]",
}


def fresh_process(title, scripts):
    timings = race({name: in_fresh_process("-c", script) for name, script in scripts.items()}, 5)
    require_equal(*(timing.result for timing in timings.values()), timings["jaxmle"].result)
    report(f"A fresh process: {title}", timings)


class Logit(jm.Family):
    """As a user would write it."""

    parameters = {"p": jm.Probability()}
    pure = True

    def log_prob(self, y, log_p, log1m_p):
        return y * log_p + (1 - y) * log1m_p


def many_sizes():
    problems = [correlated_binary(rows, 4) for rows in range(50, 1050, 5)]

    def ours(family):
        fits = (jm.fit(family, jm.Data(y, X)) for y, X in problems)
        return np.array([(fit.params, fit.stderr) for fit in fits])

    def theirs():
        fits = (sm.Logit(y, X).fit(disp=0) for y, X in problems)
        return np.array([(fit.params, fit.bse) for fit in fits])

    timings = race(
        {
            "jaxmle": lambda: ours(jm.Binomial()),
            "jaxmle, a user's pure family": lambda: ours(Logit()),
            "statsmodels": theirs,
        },
        29,  # in the first few, sizes that are seldom met have not yet been compiled
    )
    results = timings["jaxmle"].result
    for timing in timings.values():
        require_equal(results, timing.result, results[:, 1:])
    report("Direct fits of 200 sizes, 50 to 1,045 rows by 4 columns", timings, len(problems))


if __name__ == "__main__":
    ending = '; print(fit.params["x"])'
    fresh_process(
        "import, fit a formula, print it", {k: FRAME + v + ending for k, v in SCRIPTS.items()}
    )
    fresh_process("a whole analysis", {k: TRIAL + v for k, v in ANALYSES.items()})
    ending = "; print(np.mean([fit.params[1] for fit in fits]))"
    fresh_process("2,000 fits in a loop", {k: DRAWS + v + ending for k, v in LOOPS.items()})
    many_sizes()
