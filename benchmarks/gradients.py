"""`grad` through a batch of logit fits, against optimistix's implicit derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmle as jm
from benchmarks import peers
from benchmarks.shapes import problem
from benchmarks.timing import race, report, require_equal

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ys, X, _ = problem("logit", 400, 4, True)
    ys, X = jax.device_put((ys[:2000], X))
    estimators = {
        "jaxmle": lambda y, X: jm.fit(jm.Binomial(), jm.Data(y, X)).params,
        "optimistix": lambda y, X: peers.with_optimistix(y, X, 1.0)[0],
    }
    for argument, name in enumerate(("the responses", "the design")):

        def gradient(estimator, argument=argument):
            def loss(ys, X):
                return jnp.sum(jax.vmap(estimator, (0, None))(ys, X) ** 2)

            program = jax.jit(jax.grad(loss, argument))
            return lambda: program(ys, X)

        timings = race({peer: gradient(estimator) for peer, estimator in estimators.items()}, 9)
        ours, theirs = (timing.result for timing in timings.values())
        require_equal(ours, theirs, np.abs(theirs).max())
        report(f"The gradient in {name}, through fits of 400 rows by 4 columns", timings, len(ys))
