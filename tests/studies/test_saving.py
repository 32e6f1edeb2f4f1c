"""A saved study is used only if it would compute the same again."""

import pickle
import shutil
import subprocess
import sys

import jax
import pytest

import jaxmle as jm
from jaxmle.studies.replications import Replications
from tests.cases import *


@pytest.fixture
def runs(monkeypatch):
    """The number of replications of each study that is really run."""
    seen, run = [], Replications.run

    def counted(self, count, running):
        seen.append(count)
        return run(self, count, running)

    monkeypatch.setattr(Replications, "run", counted)
    return seen


def shares(cdf, shift=0.0, key=0, replications=20):
    def draw(key, truth, n):
        return jm.Data(cdf(shift + jax.random.normal(key, (n,))))

    methods = {"mean": lambda data: {"p": data.y.mean()}}
    return jm.simulate(key, draw, 0.0, 9, replications=replications, methods=methods)


def test_each_scenario_gets_its_own_study(tmp_path, runs, capsys):
    cdfs = [jax.scipy.stats.norm.cdf, jax.scipy.stats.logistic.cdf]
    first, again = (jm.sweep(shares, save=tmp_path, cdf=cdfs) for _ in range(2))
    assert len(runs) == 2 and "2 scenarios were read" in capsys.readouterr().err
    for cdf, *studies in zip(cdfs, first.studies, again.studies, strict=True):
        close(
            [study.fits["mean"].params["p"] for study in studies],
            [shares(cdf).fits["mean"].params["p"]] * 2,
        )
    assert len(first.plot("cdf", "mean").axes) == 1


def test_any_change_that_matters_is_seen(tmp_path, runs):
    settings = {"key": 0, "replications": 20, "cdf": jax.nn.sigmoid}
    (tmp_path / "shift").write_text("0")

    def scenario(n):
        return shares(shift=float((tmp_path / "shift").read_text()), **settings)

    def is_run():
        before = len(runs)
        jm.sweep(scenario, save=tmp_path, n=1)
        return len(runs) > before

    assert is_run() and not is_run()
    (tmp_path / "shift").write_text("1e-9")
    assert is_run()
    for change in [{"key": 1}, {"replications": 21}, {"cdf": jax.numpy.tanh}]:
        settings.update(change)
        assert is_run() and not is_run()
    for path in tmp_path.glob("*.pickle"):
        assert b"jaxmle.studies" not in path.read_bytes()
        path.write_bytes(path.read_bytes()[:99])
    assert is_run()


SCRIPT = """
import os, pickle, sys, jaxmle as jm
def scenario(mean):
    if mean == float(sys.argv[2]):
        os._exit(9)
    methods = {"mle": None, "top": lambda data: {"mu": data.y.max()}}
    design = {"replications": 50, "methods": methods, "hypothesis": "mu = 2"}
    return jm.simulate(0, jm.Poisson(), [mean], 20, **design)
sys.stdout.buffer.write(pickle.dumps(jm.sweep(scenario, save=sys.argv[1], mean=[1.0, 2.0, 3.0])))
"""


@pytest.mark.thorough
def test_a_sweep_that_is_killed_and_resumed_equals_one_that_was_not(tmp_path):
    def run(folder, fatal):
        command = [sys.executable, "-c", SCRIPT, tmp_path / folder, str(fatal)]
        return subprocess.run(command, capture_output=True, cwd=ROOT)

    assert run("a", 3).returncode == 9
    resumed, whole = run("a", 0), run("b", 0)
    assert b"2 scenarios were read" in resumed.stderr
    ours, theirs = (pickle.loads(process.stdout) for process in (resumed, whole))
    assert ours.to_frame().equals(theirs.to_frame()) and ours.power().equals(theirs.power())


def test_an_interrupt_keeps_what_has_finished(tmp_path):
    def scenario(shift):
        if shift:
            raise KeyboardInterrupt
        return shares(jax.nn.sigmoid, shift)

    with pytest.warns(UserWarning, match="1 of 2 scenarios"):
        grid = jm.sweep(scenario, save=tmp_path, shift=[0.0, 1.0])
    assert list(grid.to_frame().columns[:2]) == ["shift", "truth"]


def test_a_file_of_version_one_is_used_if_its_first_replications_agree(tmp_path, runs):
    """Release c66bd07 saved this scenario, with the key 0."""
    shutil.copytree(RELEASED / "c66bd07" / "saved", tmp_path, dirs_exist_ok=True)
    for key, expected in [(1, [50, 80]), (0, [50])]:
        runs.clear()
        grid = jm.sweep(
            lambda mean, key=key: jm.simulate(key, jm.Poisson(), [mean], 20, replications=80),
            save=tmp_path,
            mean=[2.0],
        )
        assert runs == expected and grid.studies[0].replications == 80
