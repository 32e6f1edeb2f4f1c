"""What a user waits for at the keyboard: a first summary, and a loop of small fits."""

import subprocess
import sys

import numpy as np
import statsmodels.api as sm

import jaxmle as jm
from benchmarks.problems import correlated_binary
from benchmarks.timing import race, report, require_equal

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


def fresh_process():
    def run(script):
        command = [sys.executable, "-c", FRAME + script + '; print(fit.params["x"])']
        return float(subprocess.check_output(command, text=True).split()[-1])

    timings = race({name: lambda s=script: run(s) for name, script in SCRIPTS.items()}, 7)
    require_equal(timings["jaxmle"].result, timings["statsmodels"].result, 0.1)
    report("A fresh process: import, fit a formula, print the summary", timings)


def many_sizes():
    problems = [correlated_binary(rows, 4) for rows in range(50, 1050, 5)]

    def ours():
        fits = (jm.fit(jm.Binomial(), jm.Data(y, X)) for y, X in problems)
        return np.array([(fit.params, fit.stderr) for fit in fits])

    def theirs():
        fits = (sm.Logit(y, X).fit(disp=0) for y, X in problems)
        return np.array([(fit.params, fit.bse) for fit in fits])

    timings = race({"jaxmle": ours, "statsmodels": theirs}, 9)
    results = timings["jaxmle"].result
    require_equal(results, timings["statsmodels"].result, results[:, 1:])
    report("Direct fits of 200 sizes, 50 to 1,045 rows by 4 columns", timings, len(problems))


if __name__ == "__main__":
    fresh_process()
    many_sizes()
