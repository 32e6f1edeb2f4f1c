"""Run one study on a mesh, as one process of several, and save its estimates."""

import sys

import jax
import numpy as np

import jaxmle as jm

TRUTH = [-0.5, 1.0]


def fresh_design(key):
    X = jax.random.normal(key, (6, 2)).at[:, 0].set(1.0)
    return jm.Data(None, X, trials=20)


def run(replications=50, **options):
    return jm.simulate(7, jm.Binomial(), TRUTH, fresh_design, replications=replications, **options)


if __name__ == "__main__":
    path, process, processes = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    jax.config.update("jax_num_cpu_devices", 4 // processes)
    if processes > 1:
        address = "127.0.0.1:29517"
        jax.distributed.initialize(address, processes, process, coordinator_bind_address=address)
    mesh = jax.make_mesh((2, 2), ("host", "device"))
    np.save(path, run(mesh=mesh, batch_size=12).fits["mle"].params)
