"""The library's tolerances, with their reasons.

Each is a power of the machine precision, so that it suits float32 and float64 alike. Call one on
an array to get its value for that dtype. Each comment begins with the value in float64.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def epsilon(like: Array) -> float:
    """The machine precision of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


class Tolerance(NamedTuple):
    """The machine precision to a power."""

    power: float

    def __call__(self, like: Array) -> float:
        return float(epsilon(like) ** self.power)


# The Newton decrement is the squared distance to the maximum, in standard errors.
CONVERGED_DECREMENT = Tolerance(7 / 8)  # 2e-14: well within the promised 1e-6 standard errors
VANISHED_DECREMENT = Tolerance(0.7)  # 1e-11: nothing is left to gain, though the steps may be long
FLAT_DECREMENT = Tolerance(0.4)  # 5e-7: small enough to call a singular point a flat ridge
ZERO_DECREMENT = Tolerance(1.5)  # 3e-24: below this, a rise in the decrement is rounding

# A pivot is relative to its diagonal entry: the squared sine of a column's angle to the others.
SINGULAR_PIVOT = Tolerance(0.8)  # 3e-13: rounding has taken over
POOR_PIVOT = Tolerance(0.65)  # 7e-11: too few digits are left for a Newton step to be trusted
RIDGE_PIVOT = Tolerance(0.5)  # 1e-8: below it, a maximum is checked for being a curved ridge
ONE_PASS_PIVOT = Tolerance(0.4)  # 5e-7: above it, one pass of Cholesky QR is accurate enough
DEPENDENT_SINE = Tolerance(0.64)  # 1e-10: the same limit as SINGULAR_PIVOT, for a QR factor

# Sums over many rows, and differences of log-gammas, lose several digits.
SUM_ROUNDING = Tolerance(0.6)  # 4e-10: a relative change in a sum that rounding could cause
NOISY_GAIN = Tolerance(0.35)  # 3e-6: a relative gain that cancellation in log_prob could cause

# A curvature that grows by the inverse of these means that a density is collapsing to a point.
COLLAPSING_VARIANCE = Tolerance(0.75)  # 2e-12: enough, once the error is near rounding
COLLAPSED_VARIANCE = Tolerance(2.0)  # 5e-32: enough alone

# A step of this many standard errors gains too little to tell from a bound, and must be quadratic.
SHORT_STEP = Tolerance(0.25)  # 1e-4

# Searches.
MODE_DISTANCE = Tolerance(0.4)  # 5e-7 standard deviations: one more Newton step squares it
PROFILE_DISTANCE = Tolerance(0.45)  # 9e-8 in the signed root of the likelihood ratio
AVERAGE_CHANGE = Tolerance(0.45)  # 9e-8 of a mean over groups: halving the step squares the error
PAIR_DISTANCE = Tolerance(0.5)  # 1e-8 in a pair's linear predictor
TOUCHING_CUTS = Tolerance(0.4)  # 5e-7 of their range: the class between two cut points is empty
