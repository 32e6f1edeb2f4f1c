import jax
import numpy as np
import pytest
from scipy import stats

from jaxmle.numerics.distributions import whole_chi_square_tail
from tests.cases import close

VALUES = np.array([0, 1e-30, 1e-3, 0.7, 3.84, 25, 300, 1000, 1300, np.inf])


@pytest.mark.parametrize("most", [1, 2, 7, 1001])
def test_the_chi_square_tail_and_its_slope_are_scipys(most, x64):
    df = np.unique(np.clip([1, 2, 3, 4, most - 1, most], 1, most)).astype(float)
    both = jax.value_and_grad(lambda value, df: whole_chi_square_tail(value, df, most))
    tail, slope = jax.jit(jax.vmap(jax.vmap(both, (0, None)), (None, 0)))(VALUES, df)
    close(tail, stats.chi2.sf(VALUES, df[:, None]), 1e-11)
    close(slope[:, 2:-1], -stats.chi2.pdf(VALUES[2:-1], df[:, None]), 1e-9, 1e-12)
    assert np.isnan(jax.jit(both)(np.nan, 1.0)[0])
    close([whole_chi_square_tail(VALUES, own, most) for own in df], tail, 1e-11)
    assert np.isnan([whole_chi_square_tail(np.nan, own, own) for own in range(4)]).all()
