"""Fit rows that are spread over four devices, and check that X stays where it is."""

import re
import types

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmle as jm
from jaxmle.studies import batches
from tests.cases import compilations

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    rng, rows = np.random.default_rng(0), 40_000
    X = np.column_stack([np.ones(rows), 2000 + rng.normal(size=(rows, 2))])
    data = jm.Data(
        rng.random(rows) < 1 / (1 + np.exp(2000 - X[:, 1])), X, weights=rng.integers(0, 3, rows)
    )
    expected = jm.fit(jm.Binomial(), data)
    traced = jax.jit(lambda data: jm.fit(jm.Binomial(), data))
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("rows",), (kind,))
        spread = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows")))
        program = traced.lower(spread).compile()
        for fit in (jm.fit(jm.Binomial(), spread), program(spread)):
            np.testing.assert_allclose(
                [fit.params, fit.stderr], [expected.params, expected.stderr], 1e-7
            )
        assert "all-reduce" in program.as_text()
        assert not re.search(rf"\[(\d+,)?{rows}[,\]]", program.as_text()), "a whole column exists"

    # A batch of fits may be spread over the devices instead.
    ys, small = rng.binomial(9, 0.5, (8, 5)).astype(float), X[:5, :2]
    slopes = jax.vmap(lambda y: jm.fit(jm.Binomial(), jm.Data(y, small, trials=9)).params)
    by_hand = jax.shard_map(
        slopes, mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=PartitionSpec("rows")
    )
    spread = jax.device_put(ys, NamedSharding(mesh, PartitionSpec("rows")))
    np.testing.assert_allclose(jax.jit(by_hand)(spread), jax.jit(slopes)(ys), 1e-7)
    np.testing.assert_allclose(jax.jit(slopes)(spread), jax.jit(slopes)(ys), 1e-7)

    # The sampler asks about all the members of its batch.
    def greedy(key):
        data = jm.sample(key, jm.Binomial(), [-1.0, 0.0], jm.Data(None, small, trials=30))
        return jm.fit(jm.Binomial(), data, method=jm.GreedyPairs()).params

    keys, rows = jax.random.split(jax.random.key(0), 1200), PartitionSpec("rows")
    expected, spread = (
        jax.jit(jax.vmap(greedy))(keys),
        jax.device_put(keys, NamedSharding(mesh, rows)),
    )
    by_hand = jax.shard_map(jax.vmap(greedy), mesh=mesh, in_specs=rows, out_specs=rows)
    for function in (by_hand, jax.vmap(greedy)):
        np.testing.assert_allclose(jax.jit(function)(spread), expected, 1e-6, 1e-6)

    # A study's threads run where the caller asked, and with the caller's settings.
    device, places = jax.devices()[1], set()
    run = batches._run_batch.first_call

    def watched(*arguments):
        empty, program = run(*arguments)

        def later(*arguments):
            rows = program(*arguments)
            places.update(jax.tree.leaves(rows)[0].devices())
            return rows

        return empty, later

    batches._run_batch = types.SimpleNamespace(first_call=watched)
    with compilations() as seen, jax.default_device(device), jax.default_matmul_precision("high"):
        jm.simulate(0, jm.Poisson(), [2.0], 9, replications=8, batch_size=2)
    assert places == {device}
    assert seen.count("jit(_run_batch)") == 1
