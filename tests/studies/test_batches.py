"""The runner gives the same results wherever its arrays lie. The expected values are NumPy's."""

import contextlib
import itertools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxmle.studies.batches import Running, Sizes, run_in_batches
from jaxmle.tracing.statics import TRACED
from tests.cases import *

SHARED, OWN = np.arange(8.0), np.arange(48.0).reshape(6, 8)


@dataclass(frozen=True)
class Products:
    users_function: object = field(metadata=TRACED)

    def __call__(self, numbers, own, shared):
        return jax.vmap(lambda row: jnp.sum(self.users_function(row) * jnp.exp(shared)))(own)


def test_any_mesh_around_the_call_in_it_or_under_its_arrays(x64):
    kinds = AxisType.Auto, AxisType.Explicit
    meshes = [None, *(jax.make_mesh((1,), ("axis",), (kind,)) for kind in kinds)]
    for around, given, under in itertools.product(meshes, repeat=3):
        shared = SHARED
        if under is not None:
            shared = jax.device_put(SHARED, NamedSharding(under, PartitionSpec()))
        captured = shared if given is None else SHARED  # `shard_map` refuses a placed one
        piece = Products(lambda row, captured=captured: row * jnp.sin(captured))
        with contextlib.nullcontext() if around is None else jax.set_mesh(around):
            found, done = run_in_batches(
                piece, OWN, shared, 6, Sizes(8, 1), Running(None, given, False)
            )
        assert done == 6
        close(found, OWN @ (np.sin(SHARED) * np.exp(SHARED)), 1e-12)


@pytest.mark.usefixtures("always_compiled")
def test_the_threads_share_one_compilation(x64):
    with compilations() as seen:
        found, _ = run_in_batches(
            Products(jnp.cos), OWN, SHARED, 6, Sizes(8, 1), Running(2, None, False)
        )
    assert seen == ["jit(_run_batch)"]
    close(found, np.cos(OWN) @ np.exp(SHARED), 1e-12)
