"""A hoisted function is the same function. The expected values are NumPy's and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmle.compiling.hoisting import hoisted
from tests.cases import *

SHARED, OWN = np.array([0.5, 1.0, 2.0]), np.array([[1.0, 2, 3], [4, 5, 6]])


def split(shared):
    def function(own):
        wide = jnp.broadcast_to(jnp.exp(shared), own.shape)
        return {
            "both": wide * jnp.sin(own) + SHARED[None],
            "alone": jnp.log(shared),
            "neither": 7.0,
        }

    return hoisted(function, OWN)


def test_one_program_does_the_shared_work_and_another_the_rest(x64):
    rest = jax.jit(split)(SHARED)
    close(sorted(map(tuple, jax.tree.leaves(rest))), [np.log(SHARED), np.exp(SHARED)])
    text = str(jax.make_jaxpr(rest)(OWN))
    assert "sin" in text
    assert "exp" not in text
    found = jax.jit(lambda rest, own: rest(own))(rest, OWN)
    close(found["both"], np.exp(SHARED) * np.sin(OWN) + SHARED)
    close([*found["alone"], found["neither"]], [*np.log(SHARED), 7])


def test_derivatives_pass_through(x64):
    slope = jax.grad(lambda shared: split(shared)(OWN)["both"].sum())(SHARED)
    close(slope, np.exp(SHARED) * np.sin(OWN).sum(axis=0))


def test_a_key_is_not_stored_and_an_effect_happens_at_each_call():
    heard = []

    @jax.jit
    def prepare(seed):
        def draw(number):
            jax.debug.callback(heard.append, seed)
            return jax.random.bits(jax.random.fold_in(jax.random.key(seed), number))

        return hoisted(draw, 0)

    rest = jax.tree.map(np.asarray, prepare(5))
    for number in range(2):
        assert rest(number) == jax.random.bits(jax.random.fold_in(jax.random.key(5), number))
    jax.effects_barrier()
    assert heard == [5, 5]
