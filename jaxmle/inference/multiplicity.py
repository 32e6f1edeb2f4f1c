"""P-values and critical values for a family of t or z tests."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, stats

ADJUSTMENTS = ("tukey", "dunnett", "holm", "none")
LARGE_DF = 1e7


def adjusted(
    t: np.ndarray,
    df: np.ndarray,
    correlations: Callable[[], np.ndarray],
    means: int,
    adjust: str,
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each test's p-value, and the multiple of its error that gives simultaneous limits.

    Tukey's (1953) is from the range of so many `means`, and Dunnett's (1955) from the multivariate
    t, which alone asks for the tests' `correlations`. Holm's (1979) has no limits of its own, so it
    takes Bonferroni's.
    """
    count, size = len(t), np.abs(t)
    plain = 2 * stats.t.sf(size, df)
    single, bonferroni = (stats.t.isf((1 - level) / (2 * own), df) for own in (1, count))
    if adjust == "none" or (count == 1 and (adjust != "tukey" or means == 2)):
        return plain, single
    if adjust == "holm":
        order = np.argsort(plain)
        steps = np.maximum.accumulate(plain[order] * np.arange(count, 0, -1))
        return np.minimum(steps[np.argsort(order)], 1), bonferroni
    if adjust == "tukey":
        count = means * (means - 1) // 2

    def tail(value: float, df: float) -> float:
        """Integration cannot see a tiny tail, which the single and Bonferroni's tails bound."""
        if adjust == "tukey":
            found = stats.studentized_range.sf(value * 2**0.5, means, df)
        else:
            law = stats.multivariate_t(
                shape=correlations(), df=min(df, LARGE_DF), allow_singular=True
            )
            box = np.full(len(t), value)
            found = 1 - law.cdf(box, lower_limit=-box, maxpts=20_000, random_state=0)
        least = 2 * stats.t.sf(value, df)
        return float(min(np.clip(found if found > 1e-9 else 1, least, count * least), 1))

    def critical(df: float) -> float:
        ends = stats.t.isf((1 - level) / np.array([1.99, 2.01 * count]), df)
        return float(optimize.brentq(lambda value: tail(value, df) - (1 - level), *ends, xtol=1e-7))

    limits = {own: critical(own) for own in set(df.round(3))}
    return np.array(list(map(tail, size, df))), np.array([limits[own] for own in df.round(3)])
