import _thread
import shlex
import shutil
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmle as jm
from jaxmle.studies import batches
from tests import users
from tests.cases import *
from tests.studies import distributed

ISOLATED = ["unshare", "-n", "-u", "sh", "-c"]
LOOPBACK = "hostname localhost && ip link set lo up"


def normal(mean, y, x):
    return -((y - mean) ** 2) / 2


NORMAL = jm.Likelihood(normal, sample=lambda key, mean, x: mean + jax.random.normal(key))


@pytest.fixture(scope="module")
def estimates():
    return distributed.run().fits["mle"].params


def test_a_replication_depends_only_on_the_key_and_its_number(estimates, monkeypatch):
    close(distributed.run(3000).fits["mle"].params[:50], estimates, 1e-10)
    close(distributed.run(20, batch_size=7).fits["mle"].params, estimates[:20], 1e-10)
    monkeypatch.setattr(batches, "_cores", lambda: 5)
    close(distributed.run(batch_size=7).fits["mle"].params, estimates, 1e-10)
    key = jax.random.fold_in(jax.random.key(7), 33)
    data = jm.sample(key, jm.Binomial(), distributed.TRUTH, distributed.fresh_design)
    close(jm.fit(jm.Binomial(), data).params, estimates[33])
    assert len(np.unique(estimates[:, 0])) == 50


def worker(path, process, processes):
    return [sys.executable, "-m", distributed.__name__, str(path), str(process), str(processes)]


@pytest.mark.thorough
def test_four_devices(estimates, tmp_path):
    subprocess.run(worker(tmp_path / "all.npy", 0, 1), check=True, timeout=300, cwd=ROOT)
    close(np.load(tmp_path / "all.npy"), estimates, 1e-10)


@pytest.mark.thorough
def test_two_processes(estimates, tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, LOOPBACK]).returncode:
        pytest.skip("this needs network namespaces, to keep the coordinator off the network")
    first, second = (shlex.join(worker(tmp_path / f"{i}.npy", i, 2)) for i in (0, 1))
    script = f"{LOOPBACK} && {{ timeout 200 {first} & timeout 200 {second}; wait; }}"
    subprocess.run([*ISOLATED, script], check=True, cwd=ROOT)
    for i in (0, 1):
        close(np.load(tmp_path / f"{i}.npy"), estimates, 1e-10)


@pytest.mark.usefixtures("always_compiled")
def test_the_summary_of_a_normal_mean_matches_theory(capsys):
    study = jm.simulate(
        0, NORMAL, 3.0, 16, replications=20_000, hypothesis=([1], 3.5), progress=True
    )
    assert "20000/20000" in capsys.readouterr().err
    summary = study.summary()
    row, count = summary.to_frame().loc["mle"].iloc[0], 20_000
    quartile = 0.25 * stats.norm.ppf(0.75)
    expected = {"mean": 3, "median": 3, "q1": 3 - quartile, "q3": 3 + quartile, "bias": 0}
    for name, value in {**expected, "sd": 0.25, "mse": 1 / 16, "coverage": 0.95}.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_mcse"]
    close([row["mean_stderr"], row["width"]], [0.25, 0.5 * stats.norm.ppf(0.975)])
    errors = np.sqrt(np.array([1 / 16, 1 / 32, 2 / 256, 0.95 * 0.05, np.pi / 32]) / count)
    close(row[[f"{m}_mcse" for m in ("mean", "sd", "mse", "coverage", "median")]], errors, 0.2)
    tests = summary.to_frame("tests")
    close(tests["rejected"], stats.ncx2.sf(stats.chi2.ppf(0.95, 1), 1, 4), atol=0.012)
    assert "coverage" in str(summary)

    with compilations() as seen:
        jm.simulate(1, NORMAL, -2.0, 16, replications=10, hypothesis=([2], 0))
    assert not seen


def test_methods_share_their_data_and_failures_are_shown():
    design = jm.Data(None, BASE.X[:, :] / [1, 4])
    methods = {"mle": None, "scoring": jm.FisherScoring()}
    study = jm.simulate(0, jm.Binomial(), [-5, 3], design, replications=400, methods=methods)
    mle, scoring = study.fits.values()
    failed = int(np.sum(mle.status == jm.Status.UNBOUNDED))
    assert 40 < failed == np.sum(~mle.converged)
    close(mle.params[mle.converged], scoring.params[mle.converged], atol=1e-6)
    figures = study.summary().estimates["mle", "params[1]"]
    close([figures["mean"], figures["failed"]], [mle.params[mle.converged, 1].mean(), failed])
    assert f"{failed} UNBOUNDED" in str(study.summary())
    with pytest.warns(jm.FitWarning, match="leaves out"):
        study.intervals(method="mle")


def test_an_interrupt_keeps_what_has_finished(estimates, monkeypatch):
    class Impatient(type(batches.progress_bar(1, False))):
        def update(self, count):
            self.n += count
            if self.n == 14:
                _thread.interrupt_main()

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    monkeypatch.setattr(batches, "progress_bar", lambda *_: Impatient(disable=True))
    with pytest.warns(UserWarning, match="interrupted"):
        study = distributed.run(10**6, batch_size=7)
    close(study.fits["mle"].params, estimates[:14], 1e-10)
    assert "interrupted" in str(study.summary())


def test_mistakes_are_named_before_the_run():
    def run(design=CORNFIELD, **options):
        jm.simulate(0, jm.Binomial(), [0, 0], design, **{"replications": 5, **options})

    with pytest.raises(ValueError, match="at least 1"):
        run(replications=0)
    with pytest.raises(jm.DataError, match="no constant column"):
        run(CORNFIELD.replace(X=CORNFIELD.X.cumsum(axis=0)), methods=jm.PGSC())
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda x: run())(jnp.ones(1))


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_generators_give_the_same_replications_in_any_batch(kind):
    key = jax.random.key(3, impl=kind)
    study = jm.simulate(key, NORMAL, 0.0, 16, replications=9, batch_size=4)
    expected = [jm.sample(jax.random.fold_in(key, r), NORMAL, 0.0, 16).y.mean() for r in range(9)]
    close(study.fits["mle"].params, expected)


@pytest.mark.parametrize(
    ("model", "truth", "trials"),
    [
        (jm.Binomial(), [0.0, 1.0], 9),
        (jm.Donner(), [0.0, 1.0, 0.4], None),
        (users.Counts(), [1.0, 1.0], None),
    ],
    ids=["binomial", "donner", "user's"],
)
@pytest.mark.thorough
@pytest.mark.usefixtures("always_compiled")
def test_nearby_sizes_share_a_program_and_keep_their_draws(model, truth, trials):
    def third(rows):
        plan = jm.Data(None, design(np.linspace(-1, 1, rows)), trials=trials)
        with compilations() as seen:
            study = jm.simulate(0, model, truth, plan, replications=3)
        fit = jm.fit(model, jm.sample(jax.random.fold_in(jax.random.key(0), 2), model, truth, plan))
        close([study.fits["mle"].params[2], study.fits["mle"].stderr[2]], [fit.params, fit.stderr])
        return seen

    third(100)
    assert not third(60)
