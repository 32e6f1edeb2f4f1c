"""How often the default intervals of `regress` cover, and its tests reject a true null."""

import numpy as np
import pandas as pd

import jaxmle as jm

REPLICATIONS = 4000
ROWS = np.arange(160)
TWELVE = pd.DataFrame({"f": list("abcd") * 3, "y": 3 + np.cos(ROWS[:12])})
GROUPED = pd.DataFrame(
    {"g": ROWS // 20, "z": ROWS // 20 / 4, "y": np.cos(ROWS) + np.cos(ROWS // 20 * 2.0)}
)


def _four_groups(model, scale):
    truth = {"f[T.b]": 0, "f[T.c]": 0, "f[T.d]": 0, **scale}
    return jm.regress("y ~ f", TWELVE, model), {"truth": truth, "hypothesis": "f"}


def _eight_groups():
    drawn = jm.regress("y ~ z + (1 | g)", GROUPED, jm.Normal())
    return drawn, {"truth": {"z": 0, "sigma": 1, "sd": 1}, "hypothesis": "z"}


def _eight_clusters():
    """The covariate varies within the clusters as well as between them."""
    frame = GROUPED.assign(z=np.sqrt(2) * np.sin(7.0 * ROWS) + GROUPED.z)
    drawn = jm.regress("y ~ z + (1 | g)", frame, jm.Normal())
    methods = {"fit": jm.regress("y ~ z", frame, jm.Normal(), cluster="g")}
    return drawn, {"truth": {"z": 0, "sigma": 1, "sd": 1}, "hypothesis": "z", "methods": methods}


CASES = {
    "normal": lambda: _four_groups(jm.Normal(), {"sigma": 1}),
    "lognormal": lambda: _four_groups(jm.LogNormal(), {"sigma": 1}),
    "gamma": lambda: _four_groups(jm.Gamma(), {"shape": 5}),
    "8 groups": _eight_groups,
    "8 clusters": _eight_clusters,
}


def rates(name):
    """The coverage of each parameter's 95% interval, and each test's rejections at 5%."""
    result, options = CASES[name]()
    study = result.simulate(0, replications=REPLICATIONS, **options)
    coverage = study.to_frame().coverage.droplevel(0)
    if options.get("methods"):  # its sigma is not that of the model which is drawn from
        coverage = coverage.drop("sigma")
    return coverage.to_dict(), study.power().power.droplevel(0).to_dict()


def main():
    for name in CASES:
        print(name)
        for words, shares in zip(("covers", "rejects"), rates(name), strict=True):
            print(f"  {words:8}", ", ".join(f"{key} {share:.1%}" for key, share in shares.items()))


if __name__ == "__main__":
    main()
