"""Evaluate a small program in NumPy, until it has been used enough to repay its compilation.

XLA spends most of a millisecond on each operation of a trace, and NumPy about two microseconds to
run one. The work is counted and not timed, so a script gives the same bits on every run.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmle.tracing import jaxprs
from jaxmle.tracing.host_rules import NoRule, Rule, rule_for
from jaxmle.tracing.jaxprs import Equation, Jaxpr
from jaxmle.tracing.modes import PyTree

ELEMENTS_A_STEP = 1500
"""Work is counted in steps. One is a small operation, or this many elements of a large one."""
STEPS_AN_EQUATION = 500
"""The work that is allowed for each equation. It takes about half the time of compiling one."""
LEAST_STEPS = 30_000
FEW_CALLS = 3
TYPICAL_PASSES = 16
"""The steps of an analysis's fits. A part that could not run so often is compiled at once."""


class _Repaid(Exception):
    """The allowance of work is used up, or soon would be."""


class _Account:
    """The work that a program may still do before it is compiled."""

    def __init__(self) -> None:
        self.allowed, self.spent = float(LEAST_STEPS), 0.0

    def spend(self, steps: float) -> None:
        self.spent += steps
        if self.spent > self.allowed:
            raise _Repaid

    def foresee(self, steps_a_pass: float) -> None:
        if steps_a_pass * TYPICAL_PASSES > self.allowed:
            raise _Repaid


class _Body:
    """A trace as a function from its inputs to the list of its outputs.

    It is prepared at its first call, since most branches are never taken.
    """

    def __init__(self, closed: Jaxpr, account: _Account) -> None:
        self._closed, self.account = closed, account

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        steps, constants, sources, targets, work = self._prepared
        self.account.spend(work)
        values = constants.copy()
        for place, value in zip(sources, inputs, strict=True):
            values[place] = value
        for rule, read, written in steps:
            if type(written) is not int:
                results = rule(*[values[i] for i in read])
                for place, value in zip(written, results, strict=True):
                    values[place] = value
            elif len(read) == 2:
                values[written] = rule(values[read[0]], values[read[1]])
            elif len(read) == 1:
                values[written] = rule(values[read[0]])
            else:
                values[written] = rule(*[values[i] for i in read])
        return [values[i] for i in targets]

    @functools.cached_property
    def _prepared(self) -> tuple[list[Any], list[Any], list[int], list[int], float]:
        """Working backwards drops what is unused, and lets a dead value's place be used again."""
        flat = _Inlined()
        inputs = [next(flat.numbers) for _ in jaxprs.body_of(self._closed).invars]
        outputs = flat.add(self._closed, inputs)
        places: dict[int, int] = {}
        free: list[int] = []
        unused, fresh = 0, itertools.count(1)

        def place_of(number: int) -> int:
            if number not in places:
                places[number] = free.pop() if free else next(fresh)
            return places[number]

        targets, kept = [*map(place_of, outputs)], []
        for equation, read, made in reversed(flat.operations):
            if equation.effects or not places.keys().isdisjoint(made):
                written = [places.pop(number, unused) for number in made]
                free += [place for place in written if place != unused]
                kept.append((equation, [*map(place_of, read)], written))
        work = sum(_work(equation) for equation, _, _ in kept)
        self.account.allowed += STEPS_AN_EQUATION * len(kept)
        self.account.foresee(work)
        steps = [
            (self._rule(step), read, written if step.primitive.multiple_results else written[0])
            for step, read, written in reversed(kept)
        ]
        constants: list[Any] = [None] * next(fresh)
        for number in places.keys() & flat.constants.keys():
            constants[places[number]] = flat.constants[number]
        return steps, constants, [places.get(n, unused) for n in inputs], targets, work

    def _rule(self, equation: Equation) -> Rule:
        name, settings = jaxprs.kind(equation), equation.params
        body = functools.partial(_Body, account=self.account)
        if equation.effects:
            raise NoRule(f"{name} with an effect")
        if name == "cond":
            branches = [*map(body, settings["branches"])]
            return lambda which, *inputs: branches[int(which)](*inputs)
        if name == "while":
            parts = body(settings["cond_jaxpr"]), body(settings["body_jaxpr"])
            return functools.partial(_while, *parts, *jaxprs.while_counts(equation))
        if name == "scan":
            return functools.partial(_scan, body(settings["jaxpr"]), equation)
        return rule_for(equation)


class _Inlined:
    """The operations of a trace and of all that it calls, on values that are numbered."""

    def __init__(self) -> None:
        self.numbers = itertools.count()
        self.constants: dict[int, np.ndarray] = {}
        self.operations: list[tuple[Equation, list[int], list[int]]] = []

    def _constant(self, value: object, aval: object) -> int:
        dtype = getattr(aval, "dtype", None)
        if not isinstance(dtype, np.dtype):
            raise NoRule(f"a constant of {dtype}")
        self.constants[number := next(self.numbers)] = np.asarray(value, dtype)[()]
        return number

    def add(self, closed: Jaxpr, inputs: Sequence[int]) -> list[int]:
        """The numbers of the trace's outputs."""
        jaxpr = jaxprs.body_of(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, jaxprs.constants_of(closed), strict=True):
            known[var] = self._constant(value, var.aval)

        def numbered(atoms: Sequence[Any]) -> list[int]:
            return [
                self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]
                for atom in atoms
            ]

        for equation in jaxpr.eqns:
            read = numbered(equation.invars)
            if jaxprs.kind(equation) in jaxprs.CALLS:
                made = self.add(jaxprs.bodies(equation)[0], read)
            else:
                made = [next(self.numbers) for _ in equation.outvars]
                self.operations.append((equation, read, made))
            known.update(zip(equation.outvars, made, strict=True))
        return numbered(jaxpr.outvars)


def _work(equation: Equation) -> float:
    sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*equation.invars, *equation.outvars)]
    name, elements = jaxprs.kind(equation), max(sizes, default=0)
    if name in ("dot_general", "cholesky", "triangular_solve"):  # m k n, at many to the cycle
        return 3 + (elements + math.sqrt(math.prod(sizes)) / 20) / ELEMENTS_A_STEP
    if name.startswith(("gather", "scatter")):
        return 8 + 5 * elements / ELEMENTS_A_STEP
    is_costly = name in ("exp", "log", "log1p", "expm1", "pow") or name.endswith("gamma")
    return 1 + (8 if is_costly else 1) * elements / ELEMENTS_A_STEP


def _while(goes_on: _Body, body: _Body, first: int, second: int, *inputs: np.ndarray) -> object:
    state: Sequence[np.ndarray] = inputs[second:]
    before, passes = body.account.spent, 0
    while (is_running := goes_on(*inputs[:first], *state)[0]).any():
        if passes == 2:  # a loop that ends sooner holds whole fits
            body.account.foresee((body.account.spent - before) / passes)
        moved, passes = body(*inputs[first:second], *state), passes + 1
        if is_running.ndim:  # under vmap, a member that has finished waits as it is
            moved = [np.where(is_running.T, a.T, b.T).T for a, b in zip(moved, state, strict=True)]
        state = moved
    return state


def _scan(body: _Body, equation: Equation, *inputs: np.ndarray) -> object:
    (constant, carried), settings = jaxprs.scan_counts(equation), equation.params
    state: Sequence[np.ndarray] = inputs[constant : constant + carried]
    stacked = [np.empty(var.aval.shape, var.aval.dtype) for var in equation.outvars[carried:]]
    for i in range(settings["length"])[:: -1 if settings["reverse"] else 1]:
        results = body(*inputs[:constant], *state, *[x[i] for x in inputs[constant + carried :]])
        state = results[:carried]
        for whole, part in zip(stacked, results[carried:], strict=True):
            whole[i] = part
    return [*state, *stacked]


def evaluated(closed: Jaxpr) -> Callable[..., list[np.ndarray]]:
    """A trace as a NumPy function of its inputs. It raises where XLA should take over."""
    body, types = _Body(closed, _Account()), closed.in_avals

    def run(*inputs: PyTree) -> list[np.ndarray]:
        given = (np.asarray(x, aval.dtype)[()] for x, aval in zip(inputs, types, strict=True))
        with np.errstate(all="ignore"):
            return [np.array(result) for result in body(*given)]

    return run


class EvaluatedAtFirst:
    """A jitted function, which is traced as ever, but is compiled only once that pays.

    A primitive with no rule has it compiled at once. So a new JAX can cost speed, but no answer.
    A function that has been called many times is compiled as `optimised`, since more calls will
    come.
    """

    def __init__(self, jitted: Any, optimised: Callable[..., PyTree]) -> None:
        self.lower, self._jitted, self._optimised = jitted.lower, jitted, optimised
        self._calls = 0
        self._evaluations: dict[Hashable, Any] | None = {}

    def __call__(self, *arguments: PyTree) -> Any:
        evaluations = self._evaluations
        if evaluations is not None and not (jax.debug_nans.value or jax.debug_infs.value):
            self._calls += 1
            try:
                return self._evaluate(evaluations, arguments)
            except (NoRule, _Repaid):
                self._evaluations = None
                if self._calls > FEW_CALLS:
                    self._jitted = self._optimised
        return self._jitted(*arguments)

    def _evaluate(self, evaluations: dict[Hashable, Any], arguments: tuple[object, ...]) -> Any:
        leaves = jax.tree.leaves(arguments)
        types = [jax.typeof(leaf) for leaf in leaves]
        for leaf, aval in zip(leaves, types, strict=True):
            is_shared = isinstance(leaf, jax.Array) and len(leaf.devices()) > 1
            if is_shared or not isinstance(aval.dtype, np.dtype):
                raise NoRule(f"an argument of {aval}")
        key = *types, jax.enable_x64.value, jax.default_matmul_precision.value
        if key not in evaluations:
            traced = self._jitted.trace(*arguments)
            closed = traced.jaxpr
            if len(closed.in_avals) != len(leaves):
                raise NoRule("constants as arguments")
            evaluations[key] = evaluated(closed), jax.tree.structure(traced.out_info)
        run, structure = evaluations[key]
        return structure.unflatten(run(*leaves))
