import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmle.compiling.sparing import only_if


def spared(needed, own, shared, otherwise):
    return only_if(needed, lambda x: jnp.sum(x[0] * x[1], axis=0), (own, shared), otherwise)


@pytest.mark.parametrize(("count", "length"), [(5, 3), (1000, 8), (30, 200)])
def test_a_batch_gets_what_each_member_would(x64, count, length):
    rng = np.random.default_rng(0)
    own, shared = rng.normal(size=(4, count, length)), rng.normal(size=length)
    needed = rng.random((4, count)) < np.array([[0], [0.02], [0.6], [1]])
    otherwise = rng.normal(size=(4, count))
    expected = np.where(needed, own @ shared, otherwise)
    batch = jax.jit(jax.vmap(spared, (0, 0, None, 0)))
    for row in range(4):
        np.testing.assert_allclose(
            batch(needed[row], own[row], shared, otherwise[row]), expected[row]
        )
    nested = jax.vmap(batch, (0, 0, None, 0))(needed, own, shared, otherwise)
    np.testing.assert_allclose(nested, expected)
    alone = [spared(needed[row, 0], own[row, 0], shared, otherwise[row, 0]) for row in (0, 3)]
    np.testing.assert_allclose(alone, expected[[0, 3], 0])


def test_the_work_follows_the_number_in_need(x64):
    widths = []

    def counted(x):
        jax.debug.callback(lambda x: widths.append(x.shape[-1]), x)
        return x[0]

    batch = jax.vmap(lambda needed, x: only_if(needed, counted, x, 0.0 * x[0]))
    jax.block_until_ready(batch(np.arange(4000) % 100 == 0, np.ones((4000, 8))))
    jax.effects_barrier()
    assert 40 <= sum(widths) < 400
