"""Many fits in one call, against statsmodels and against single fits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxmle as jm
from jaxmle.regression import by_group
from tests import users
from tests.cases import *


def test_one_column_changes_and_failures_keep_their_places():
    genotypes = np.random.default_rng(0).integers(0, 3, (300, 120), np.int8)
    genotypes[7], genotypes[9] = 1, TABLE.y
    with pytest.warns(jm.FitWarning, match="2 of 300 fits failed .*first number 7") as caught:
        many = jm.fit_many(
            jm.Binomial(),
            lambda g: jm.Data(TABLE.y, jnp.column_stack([TABLE_X, g.astype(float)])),
            genotypes,
            hypothesis=[0, 0, 0, 1],
            batch_size=64,
        )
    assert len(caught) == 1
    frame = many.to_frame()
    assert list(frame.status[[7, 9]]) == ["SINGULAR", "UNBOUNDED"]
    null = sm.Logit(TABLE.y, TABLE_X).fit(disp=0)
    for i in (0, 150, 299):
        peer = sm.Logit(TABLE.y, np.column_stack([TABLE_X, genotypes[i]])).fit(disp=0)
        expected = [
            peer.params.iloc[3],
            peer.bse.iloc[3],
            2 * (peer.llf - null.llf),
            peer.pvalues.iloc[3],
        ]
        close(
            frame.loc[i, ["params[3]", "params[3]_stderr", "lr", "wald_p"]].astype(float), expected
        )


def test_inputs_may_be_a_pytree_in_float32():
    y, x = np.random.default_rng(0).poisson(5, (2, 5, 30)).astype(np.float32)
    many = jm.fit_many(
        users.Counts(),
        lambda one: jm.Data(one["y"], np.ones(30), offset=jnp.log1p(one["x"])),
        {"y": y, "x": x},
    )
    close(many.fits.params[:, 0], np.log(y.sum(axis=1, dtype=float) / (1 + x).sum(axis=1)), 1e-12)
    with pytest.raises(ValueError, match="one length"):
        jm.fit_many(jm.Poisson(), jm.Data, (y, x[:3]))


@pytest.mark.parametrize("padding", [0, by_group.MOST_PADDING])
def test_each_group_gets_the_fit_that_it_would_alone(padding, monkeypatch):
    monkeypatch.setattr(by_group, "MOST_PADDING", padding)
    parts = {
        "all": TABLE,
        "few": TABLE[:40],
        "no c": TABLE[TABLE.f != "c"],
        "no a": TABLE[TABLE.f != "a"],
        "zeros": TABLE[:50].assign(s=0),
    }
    frame = pd.concat(parts, names=["site"]).reset_index().sample(frac=1, random_state=0)
    with pytest.warns(jm.FitWarning, match="1 of 5 groups have no estimate .*first zeros"):
        result = jm.regress("s ~ x + f", frame, trials="m", by="site")
    table = result.table()
    for site in ("all", "few", "no c"):
        alone = jm.regress("s ~ x + f", parts[site], trials="m").table()
        close(table.loc[site].loc[alone.index, alone.columns], alone)
    assert table.loc["no c"].estimate.isna().tolist() == [False, False, False, True]
    assert table.loc["no a"].estimate.notna().tolist() == [False, True, False, False]
    assert table.loc["zeros"].estimate.isna().all()
    close(
        result["few"].predict().sort_values(),
        jm.regress("s ~ x + f", TABLE[:40], trials="m").predict().sort_values(),
    )
    assert "UNBOUNDED" in str(result)
