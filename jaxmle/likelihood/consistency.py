"""Test a family against itself: everything else that it says must follow from `log_prob`."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmle.numerics.logs import is_log_zero
from jaxmle.spec.domains import Domain, Increasing, Real
from jaxmle.spec.family import Family, frozen, innermost, is_discrete, label, layers, require_family
from jaxmle.spec.members import outcome_of, setting
from jaxmle.spec.scales import on_scale, scale_names
from jaxmle.tracing.modes import precision

DRAWS = 50_000
MOST_GAP = math.sqrt(math.log(2e9) / (2 * DRAWS))
"""A right sampler's distribution function strays this far once in 1e9 (Massart 1990)."""

TOLERANCE = 1e-5
_CHUNK = 16_384
_TYPICAL_COLUMNS = {"trials": 5.0, "precision": 2.5}


class _Masses(NamedTuple):
    """A distribution as probabilities at points. Each row of them ends at one of the `ends`."""

    points: np.ndarray
    p: np.ndarray
    ends: np.ndarray


def check(family: Family, values: Mapping[str, ArrayLike] | None = None) -> None:
    """Raise a `ValueError` that names any member which does not agree with `log_prob`.

    The probabilities must sum or integrate to 1. Then `sample`, `mean`, `variance`, `log_cdf`,
    `log_survival` and the hints are compared with sums or integrals of `log_prob`.

    Args:
        family: The family to test.
        values: Parameters and columns by name. The others take typical values.

    >>> import jaxmle as jm
    >>> class Exponential(jm.Family):
    ...     parameters = {"rate": jm.Positive()}
    ...
    ...     def log_prob(self, y, rate):
    ...         return jnp.log(rate) - rate * y
    ...
    ...     def mean(self, rate):
    ...         return rate
    >>> check(Exponential(), {"rate": 2.0})
    Traceback (most recent call last):
    ValueError: Exponential().mean gives 2, but log_prob implies 0.5, at rate=2
    """
    if not isinstance(family, Family):
        raise TypeError(f"check takes a family, such as Poisson(), not {family!r}")
    family = innermost(family)
    if outcome_of(family).has_ends:
        return _check_intervals(family, dict(values or {}))
    if outcome_of(family).has_classes and getattr(family, "classes", 0) is None:
        family = dataclasses.replace(family, classes=4)
    require_family(family)
    with precision(), np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"):
        for own in _values_to_try(family, dict(values or {})):
            _Check(family, own).run()


def _check_intervals(family: Any, values: dict[str, Any]) -> None:
    """The value inside must be sound, and intervals that tile the line must sum to 1."""
    inner = next(own for own in layers(family) if not outcome_of(own).has_ends)
    check(inner, {k: v for k, v in values.items() if k in inner.parameters or k in inner.columns()})
    cuts = np.array([-np.inf, -1, 0, 0.4, 0.4 + 1e-7, 1, 2, 5, np.inf])
    with precision(), jax.numpy_dtype_promotion("standard"):
        for own in _values_to_try(family, values):
            log_prob = jax.jit(jax.vmap(functools.partial(family.call, "log_prob", **own)))
            ends = np.column_stack([cuts[:-1], cuts[1:]])
            columns = {
                k: np.full(len(ends), v) for k, v in own.items() if k not in family.parameters
            }
            allowed = np.all(
                [h for h in family.call("requires", ends, **columns).values() if np.ndim(h)], 0
            )
            if not abs((total := np.exp(log_prob(ends))[allowed].sum()) - 1) < TOLERANCE:
                raise ValueError(
                    f"{label(family)}.log_prob sums to {total:.6g} over intervals, not 1"
                )


def _values_to_try(family: Family, given: dict[str, ArrayLike]) -> Iterator[dict[str, Array]]:
    """Two sets of values. The second has every column, and the first only those that it needs."""
    parameters, columns = family.parameters, family.columns()
    if unknown := [name for name in given if name not in parameters and name not in columns]:
        raise ValueError(
            f"values names {unknown[0]!r}, but the family has {[*parameters, *columns]}"
        )
    organs = {"trials": 1.0} if outcome_of(family).has_organs else {}
    for is_second in [False] if parameters.keys() <= given.keys() else [False, True]:
        values: dict[str, Any] = {
            name: _typical(d, i, is_second) for i, (name, d) in enumerate(parameters.items())
        }
        for name, is_needed in columns.items():
            if is_needed or (is_second and name in _TYPICAL_COLUMNS):
                values[name] = (
                    1.0 if name == "event" else (_TYPICAL_COLUMNS | organs).get(name, 1.3)
                )
        yield {name: jnp.asarray(value, float) for name, value in (values | given).items()}


def _typical(domain: Domain, place: int, is_second: bool) -> Array:
    """Not 0 or 1, where slips hide. A later parameter is large, so that the moments exist."""
    eta = (-0.4 if place == 0 else 1.0) if is_second else 0.8 + 0.3 * place
    if math.isfinite(domain.upper - domain.lower):
        eta = -eta if place else eta
    steps = np.arange(domain.size or 1) * (0.9 if isinstance(domain, Increasing) else -0.5)
    return domain.value(jnp.asarray(eta + steps if domain.size else eta))


class _Check:
    """The tests at one set of values."""

    def __init__(self, family: Family, values: dict[str, Array]) -> None:
        self.family, self.values = family, values
        self.parameters = {name: values[name] for name in family.parameters}
        self.first = next(iter(self.parameters))
        self._log_probs = self._over_y(self._call("log_prob"))
        self.draws = self._draw(DRAWS) if family.writes("sample") else None

    def _call(self, member: str) -> Callable[..., Any]:
        return lambda *leading, **changes: self.family.call(
            member, *leading, **self.values | changes
        )

    def _over_y(self, function: Callable[[Array], Any]) -> Callable[[np.ndarray], np.ndarray]:
        """The function of any number of responses, compiled once."""
        compiled = jax.jit(jax.vmap(function))

        def mapped(y: np.ndarray) -> np.ndarray:
            padded = np.resize(y, (-(-len(y) // _CHUNK), _CHUNK, *y.shape[1:]))
            return np.concatenate([compiled(chunk) for chunk in padded])[: len(y)]

        return mapped

    def _draw(self, count: int) -> np.ndarray:
        key = jax.random.key(0)
        if not setting(self.family, "samples_columns"):
            return np.asarray(
                jax.jit(jax.vmap(self._call("sample")))(jax.random.split(key, count)), float
            )
        columns = {k: jnp.broadcast_to(v, (count, *v.shape)) for k, v in self.values.items()}
        return np.asarray(jax.jit(self._call("sample"))(key, **columns), float)

    def _fail(self, member: str, words: str) -> ValueError:
        at = ", ".join(f"{name}={_shown(value)}" for name, value in self.values.items())
        return ValueError(f"{label(self.family)}.{member} {words}, at {at}")

    def _agree(
        self,
        member: str,
        given: ArrayLike,
        implied: np.ndarray | float,
        scale: float,
        where: str = "",
    ) -> None:
        given, implied = np.asarray(given, float), np.asarray(implied)
        if given.size != implied.size or not np.all(
            np.abs(given.reshape(implied.shape) - implied) <= TOLERANCE * scale
        ):
            raise self._fail(
                member, f"gives {_shown(given)}{where}, but log_prob implies {_shown(implied)}"
            )

    def run(self) -> None:
        masses = self._masses()
        y, p = masses.points.reshape(-1, *masses.points.shape[2:]), masses.p.ravel()
        self._check_tails(masses)
        self._check_moments(y[p > 0], p[p > 0])
        if self.family.writes("hazard_slope"):
            self._check_hazard_slope(y[np.searchsorted(np.cumsum(p), [0.2, 0.8])])
        self._check_hints(y[p > 1e-13], p[p > 1e-13])

    def _density(self, y: np.ndarray) -> np.ndarray:
        """It is 0 wherever log_prob is NaN or overflows, or `requires` refuses y."""
        logs = self._log_probs(y).reshape(len(y))
        allowed = (logs < np.inf) & ~np.asarray(is_log_zero(jnp.asarray(logs)))
        if self.family.offers("requires"):
            columns = {
                name: np.broadcast_to(value, (len(y), *value.shape))
                for name, value in self.values.items()
                if name not in self.parameters
            }
            for holds in self.family.call("requires", y, **columns).values():
                allowed &= np.reshape(holds, (len(y), -1)).all(axis=1) if np.ndim(holds) else True
        return np.where(allowed, np.exp(logs), 0.0)

    def _masses(self) -> _Masses:
        """The distribution, once it is seen to have a total of 1."""
        family, verb = self.family, "sums"
        if family.support is not None:
            y = np.array(frozen(family.support))
            if outcome_of(family).has_trials:
                y = np.arange(float(self.values.get("trials", 1)) + 1)
            y = np.sort(y) if y.ndim == 1 else y
            found = _Masses(y[:, None], self._density(y)[:, None], y)
        elif self.draws is not None and self.draws.ndim > 1:
            raise ValueError("check needs one number as y, or else a finite support")
        else:
            anchors = np.concatenate([[0.0, 1.0], *map(np.ravel, self.values.values())])
            settings = [value for layer in layers(family) for value in vars(layer).values()]
            fields = [value for value in settings if isinstance(value, int | float)]
            anchors = np.append(anchors, [value for value in fields if math.isfinite(value)])
            if self.draws is not None and np.isfinite(self.draws).all():
                anchors = np.append(anchors, np.quantile(self.draws, [0, 0.5, 1]))
            if is_discrete(family):
                reach = np.arange(-200.0, 100_000)
                top = np.round(anchors.max())
                y = np.unique(np.concatenate([reach, top - reach, top + reach]))
                found = _Masses(y[:, None], self._density(y)[:, None], y)
            else:
                found, verb = _integrated(self._density, np.unique(anchors)), "integrates"
                if self.draws is not None and np.mean(self.draws == 0) > 1e-3:  # as in a hurdle
                    found.p[found.ends == 0, 0] += self._density(np.zeros(1))[0]
                    found.points[found.ends == 0, 0] = 0.0
        for masses in self._possible_ranges(found):
            if abs(masses.p.sum() - 1) < TOLERANCE:
                return masses
        advice = "; if y has a range, give it in `requires`" if family.support is None else ""
        if verb == "integrates":
            advice += ", and if y is a count, set discrete = True"
        raise ValueError(
            f"{self._fail('log_prob', f'{verb} to {found.p.sum():.6g}, not 1')}{advice}"
        )

    def _possible_ranges(self, found: _Masses) -> Iterator[_Masses]:
        """A formula may give numbers outside its range, so the usual ranges are tried too."""
        yield found
        if self.family.support is not None:
            return
        domains = self.family.parameters
        scalars = {name: value for name, value in self.parameters.items() if not value.ndim}
        centres = [float(v) for name, v in scalars.items() if isinstance(domains[name], Real)]
        others = [float(v) for v in self.values.values() if not v.ndim]
        for low, high in itertools.product([-np.inf, 0, 1, *others], [np.inf, 1, *others]):
            inside = (found.points >= low) & (found.points <= high)
            # Half of a symmetric density is no evidence of a range.
            is_half = abs(found.p.sum() - 2) < TOLERANCE and (low in centres or high in centres)
            holds_draws = self.draws is None or low <= self.draws.min() <= self.draws.max() <= high
            if holds_draws and not is_half:
                yield found._replace(p=np.where(inside, found.p, 0.0))

    def _check_tails(self, masses: _Masses) -> None:
        shares = masses.p.sum(axis=1)
        below, above = np.cumsum(shares), np.append(np.cumsum(shares[::-1])[-2::-1], 0.0)
        if self.draws is not None:
            if masses.ends.ndim > 1:
                seen = np.cumsum([(self.draws == y).all(axis=1).mean() for y in masses.ends])
            else:
                seen = np.searchsorted(np.sort(self.draws), masses.ends, "right") / DRAWS
            if not np.abs(seen - below).max() < MOST_GAP:
                i = np.argmax(np.abs(seen - below))
                words = f"has a share {seen[i]:.3f} of its draws up to {_shown(masses.ends[i])}"
                raise self._fail("sample", f"{words}, but log_prob implies {below[i]:.3f}")
            are_counts = is_discrete(self.family) and masses.ends.ndim == 1
            if are_counts and not np.isin(self.draws, masses.ends).all():
                raise self._fail("sample", "draws values that y cannot take")
            if setting(self.family, "samples_columns") and not np.allclose(
                self._draw(99), self.draws[:99]
            ):
                raise self._fail("sample", "changes a row's draw when rows are added after it")
        places = np.unique(np.searchsorted(below, [1e-4, 0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-4]))
        tails = [("log_tails", below, 0), ("log_tails", above, 1)]
        for member, implied, side in [*tails, ("log_cdf", below, 0), ("log_survival", above, 0)]:
            function = jax.jit(self._call(member))
            for i in places[places < len(below)] if self.family.writes(member) else ():
                y = masses.ends[i]
                given = np.exp(np.ravel(function(jnp.asarray(y)))[side])
                where = f" as the probability for y={y:.6g}"
                self._agree(member, given, implied[i], implied[i] + 1e-5, where)

    def _check_hazard_slope(self, ys: np.ndarray) -> None:
        domain = self.family.parameters[self.first]

        def log_hazard(eta: Array, y: Array) -> Array:
            moved = {self.first: domain.value(eta)}
            return self._call("log_prob")(y, **moved) - self._call("log_survival")(y, **moved)

        for y in jnp.asarray(ys):
            implied = jax.jit(jax.grad(log_hazard))(domain.predictor(self.values[self.first]), y)
            self._agree("hazard_slope", self._call("hazard_slope")(), implied, 1 + abs(implied))

    def _check_moments(self, y: np.ndarray, p: np.ndarray) -> None:
        mean = p @ y
        squares = (p * ((y - mean) ** 2).T).T
        variance = squares.sum(axis=0)
        # A moment that the farthest points still add to may not exist.
        far = np.abs(y).reshape(len(y), -1).max(axis=1) > (
            5e4 + abs(mean).max() if is_discrete(self.family) else 1e60
        )
        if (
            self.family.writes("mean")
            and p[far] @ np.abs(y[far]).reshape(far.sum(), y[0].size).sum(axis=1) < 1e-8
        ):
            self._agree("mean", self._call("mean")(), mean, p @ np.abs(y) + 1e-9)
        if self.family.writes("variance") and np.all(squares[far].sum(axis=0) <= 1e-8 * variance):
            self._agree("variance", self._call("variance")(), variance, variance + 1e-9)

    def _check_hints(self, y: np.ndarray, p: np.ndarray) -> None:
        family, log_prob = self.family, self._call("log_prob")
        if family.writes("log_probs"):
            one_trial = {"trials": jnp.ones(())} if outcome_of(family).has_trials else {}
            logs = [log_prob(jnp.asarray(y), **one_trial) for y in frozen(family.support)]
            self._agree(
                "log_probs", np.exp(self._call("log_probs")(**one_trial)), np.exp(logs), 1.0
            )
        if family.writes("information"):
            flat, unravel = ravel_pytree(list(self.parameters.values()))

            def of_flat(flat: Array, y: Array) -> Array:
                return log_prob(y, **dict(zip(self.parameters, unravel(flat), strict=True)))

            scores = self._over_y(functools.partial(jax.grad(of_flat), flat))(y)
            implied = (scores.T * p) @ scores
            self._agree("information", self._call("information")(), implied, np.abs(implied).max())
        typical = y[np.unique(np.searchsorted(np.cumsum(p), [0.01, 0.3, 0.7, 0.99]))]
        self._check_along_predictor(jnp.asarray(typical))

    def _check_along_predictor(self, ys: Array) -> None:
        """The hints that describe `log_prob` as a function of the first linear predictor."""
        family, domain = self.family, self.family.parameters[self.first]
        if not domain.scales and not isinstance(domain, Real):
            return
        eta = domain.predictor(self.parameters[self.first])
        direction = jnp.asarray(1 + np.arange(eta.size).reshape(eta.shape) / 2)

        def along(member: str, *more: dict[str, Array]) -> np.ndarray:
            """The member and its two derivatives, at each y and at three predictors."""

            def at(t: Array, y: Array) -> Array:
                moved = {self.first: domain.value(eta + t * direction)}
                return jnp.reshape(self._call(member)(y, *more, **moved), ())

            def with_derivatives(t: Array, y: Array) -> Array:
                return jnp.stack(
                    [f(t, y) for f in (at, jax.jacfwd(at), jax.jacfwd(jax.jacfwd(at)))]
                )

            table = jax.vmap(jax.vmap(with_derivatives, (None, 0), 1), (0, None), 1)
            return np.asarray(jax.jit(table)(jnp.array([0.0, -0.7, 0.6]), ys))

        hints = [
            name for name in ("deviance", "surrogate", "curvature_bound") if family.writes(name)
        ]
        if not (hints or setting(family, "canonical")):
            return
        value, gradient, hessian = along("log_prob")
        if (
            setting(family, "canonical")
            and np.ptp(hessian, axis=1).max() > TOLERANCE * np.abs(hessian).max()
        ):
            raise self._fail("canonical", "is True, but the curvature of log_prob depends on y")
        if (
            "curvature_bound" in hints
            and getattr(domain, "link", None) == "logit"
            and -hessian.min() > self._call("curvature_bound")() + TOLERANCE
        ):
            raise self._fail("curvature_bound", f"is below the curvature {-hessian.min():.6g}")
        if "deviance" in hints:
            deviance, own_gradient, _ = along("deviance")
            ratio = own_gradient.ravel() @ gradient.ravel() / np.sum(gradient**2)
            ratio = ratio if setting(family, "has_scale") and ratio < 0 else -2
            if deviance.min() < -TOLERANCE or not np.allclose(
                own_gradient, ratio * gradient, TOLERANCE, 1e-9
            ):
                raise self._fail("deviance", "is not twice the loss in log_prob from the best mean")
        if "surrogate" in hints:
            current = self.values | {
                name: on_scale(family.parameters[parameter], prefix, self.values[parameter])
                for name, (prefix, parameter) in scale_names(family.parameters).items()
            }
            gaps = value - along("surrogate", current)[0]
            slack = gradient[0] - along("surrogate", current)[1][0]
            if (gaps - gaps[0]).min() < -TOLERANCE or np.abs(slack).max() > TOLERANCE:
                raise self._fail("surrogate", "must lie below log_prob and touch it at `current`")


def _integrated(density: Callable[[np.ndarray], np.ndarray], anchors: np.ndarray) -> _Masses:
    """Gauss-Legendre panels that narrow towards each anchor, halved until each is accurate."""
    roots, weights = np.polynomial.legendre.leggauss(8)
    steps = np.concatenate(
        [10.0 ** np.arange(-290, -20), 2.0 ** np.arange(-66, 66), 10.0 ** np.arange(20, 140)]
    )
    edges = np.unique(anchors[:, None] + np.concatenate([-steps, [0.0], steps]))

    def panels(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half = (high - low)[:, None] / 2
        points = low[:, None] + half * (1 + roots)
        heights = density(points.ravel()).reshape(points.shape)
        return points, np.where(np.isin(points, anchors), 0.0, heights) * half * weights

    for _ in range(40):
        low, high, middle = edges[:-1], edges[1:], (edges[:-1] + edges[1:]) / 2
        points, p = panels(low, high)
        halves = panels(low, middle)[1].sum(axis=1) + panels(middle, high)[1].sum(axis=1)
        is_rough = (np.abs(p.sum(axis=1) - halves) > 1e-11) & (halves < 2)
        if not 0 < is_rough.sum() < 10_000:
            break
        edges = np.union1d(edges, middle[is_rough])
    return _Masses(points, p, high)


def _shown(values: ArrayLike) -> str:
    texts = [f"{value:.6g}" for value in np.ravel(values)]
    return f"({', '.join(texts)})" if np.ndim(values) else texts[0]
