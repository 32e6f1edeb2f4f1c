"""What each of JAX's primitives computes, in NumPy. Edge cases follow XLA on a CPU.

A rule is built once for an equation, and then takes and gives NumPy arrays or scalars.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmle.tracing import host_indexing
from jaxmle.tracing.jaxprs import Equation, kind

Rule = Callable[..., Any]

_DTYPES = frozenset(map(np.dtype, "?bBhHiIlLqQfd"))


class NoRule(Exception):
    """A primitive, or this use of one, is left to XLA."""


def _same(x: np.ndarray) -> np.ndarray:
    return x


ELEMENTWISE: dict[str, Rule] = {
    # On scalars, an operator is many times quicker than its ufunc.
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "cbrt")},
    **{name: getattr(np, name) for name in ("sign", "square", "floor", "ceil", "nextafter")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "shift_left": np.left_shift,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "copy": _same,
    "stop_gradient": _same,
}
REDUCTIONS = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def rule_for(equation: Equation) -> Rule:
    """The equation as a function of its inputs. Several results come as a sequence."""
    name, types = kind(equation), [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not all(getattr(value, "dtype", None) in _DTYPES for value in types):
        raise NoRule(f"{name} of {types}")
    if name in ELEMENTWISE and equation.params.get("out_dtype") is None:
        return ELEMENTWISE[name]
    for find in (_arithmetic, _special, _rearranging, _reducing, _linear, host_indexing.rule_for):
        if (rule := find(name, equation)) is not None:
            return rule
    raise NoRule(name)


def _arithmetic(name: str, equation: Equation) -> Rule | None:
    settings, dtype = equation.params, equation.outvars[0].aval.dtype if equation.outvars else None
    if dtype is None or not equation.invars:
        return None
    given = equation.invars[0].aval.dtype
    match name:
        case "div" if dtype.kind == "f":
            return operator.truediv
        case "div":  # towards 0
            ones = ~dtype.type(0)
            return lambda a, b: np.where(b == 0, ones, (a - np.fmod(a, b)) // b)
        case "rem" if dtype.kind == "f":
            return np.fmod
        case "rem":
            return lambda a, b: np.where(b == 0, a, np.fmod(a, b))
        case "pow":
            return lambda a, b: np.power(a, b.astype(dtype))
        case "integer_pow":
            return lambda x: x ** settings["y"]
        case "round" if settings["rounding_method"]:
            return np.rint
        case "round":  # halves go away from 0
            return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.rint(x))
        case "shift_right_logical" | "shift_right_arithmetic":
            read = np.dtype(f"{'u' if name.endswith('logical') else 'i'}{dtype.itemsize}")
            return lambda x, bits: (x.astype(read) >> bits.astype(read)).astype(dtype)
        case "convert_element_type" if given.kind == "f" and dtype.kind in "iu":
            return functools.partial(_saturated, np.iinfo(dtype))
        case "convert_element_type":
            return _same if given == dtype else lambda x: x.astype(dtype)
        case "bitcast_convert_type" if given.itemsize == dtype.itemsize:
            return lambda x: x.view(dtype)
        case "select_n" if given.kind == "b" and not equation.invars[0].aval.shape:
            return lambda which, *cases: cases[-1] if which else cases[0]
        case "select_n" if given.kind == "b":
            return lambda which, *cases: np.where(which, cases[-1], cases[0])
        case "select_n":
            return lambda which, *cases: np.choose(which, cases, mode="clip")
    return None


def _saturated(limits: np.iinfo, x: np.ndarray) -> np.ndarray:
    whole = np.where(x >= limits.max, limits.max, np.where(x == x, x, 0).astype(limits.dtype))
    return np.where(x <= limits.min, limits.min, whole)


def _special(name: str, equation: Equation) -> Rule | None:
    if name not in ("lgamma", "digamma", "polygamma", "erf", "erfc", "erf_inv"):
        return None
    from scipy import special

    def unless_pole(x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where((x <= 0) & (x == np.floor(x)), np.nan, values)

    def polygamma(order: np.ndarray, x: np.ndarray) -> np.ndarray:
        values = (2 * (order % 2) - 1) * special.gamma(order + 1) * special.zeta(order + 1, x)
        values = np.where(order % 2 == 1, values, unless_pole(x, values))
        values = np.where(order == 0, special.digamma(x), values)
        return np.where((order >= 0) & (order % 1 == 0), values, np.nan)

    rules: dict[str, Rule] = {
        "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
        "digamma": special.digamma,
        "polygamma": polygamma,
        "erf": special.erf,
        "erfc": special.erfc,
        "erf_inv": special.erfinv,
    }
    return rules[name]


def _rearranging(name: str, equation: Equation) -> Rule | None:
    if not equation.outvars:
        return None
    settings, result = equation.params, equation.outvars[0].aval
    shape, dtype = result.shape, result.dtype

    def filled(values: np.ndarray) -> np.ndarray:
        whole = np.empty(shape, dtype)
        whole[...] = values
        return whole

    match name:
        case "broadcast_in_dim":
            given = equation.invars[0].aval.shape
            kept = dict(zip(settings["broadcast_dimensions"], given, strict=True))
            narrow = tuple(kept.get(axis, 1) for axis in range(len(shape)))
            if narrow == shape:
                return lambda x: x.reshape(shape)
            return (lambda x: filled(x.reshape(narrow))) if given else filled
        case "reshape" if settings["dimensions"] is not None:
            return lambda x: x.transpose(settings["dimensions"]).reshape(shape)
        case "reshape" | "squeeze":
            return (lambda x: x.reshape(shape)) if shape else lambda x: x.reshape(())[()]
        case "transpose":
            return lambda x: x.transpose(settings["permutation"])
        case "rev":
            return lambda x: np.flip(x, settings["dimensions"])
        case "slice":
            strides = settings["strides"] or [1] * len(shape)
            index = map(slice, settings["start_indices"], settings["limit_indices"], strides)
            return operator.itemgetter(tuple(index))
        case "concatenate":
            return lambda *parts: np.concatenate(parts, settings["dimension"])
        case "stack":
            return lambda *parts: np.stack(parts, settings["axis"])
        case "unstack":
            return lambda x: list(np.moveaxis(x, settings["axis"], 0))
        case "split":
            ends = np.cumsum(settings["sizes"])[:-1]
            return lambda x: np.split(x, ends, settings["axis"])
        case "tile":
            return lambda x: np.tile(x, settings["reps"])
        case "iota":
            places = np.indices(shape, dtype, sparse=True)[settings["dimension"]]
            return lambda: filled(places)
        case "pad":
            return functools.partial(_padded, settings["padding_config"], filled)
        case "optimization_barrier":
            return lambda *values: values
        case "platform_index":
            platforms = enumerate(settings["platforms"])
            number = next(i for i, names in platforms if names is None or "cpu" in names)
            return lambda: np.int32(number)
    return None


def _padded(
    config: Sequence[tuple[int, int, int]], filled: Rule, x: np.ndarray, value: np.ndarray
) -> np.ndarray:
    whole, kept, places = filled(value), [], []
    for (low, _, gap), count, size in zip(config, x.shape, whole.shape, strict=True):
        step = gap + 1  # an end that is negative cuts entries off
        first = max(-(low // step), 0)
        last = max(min(count, -((low - size) // step)), first)
        kept.append(slice(first, last))
        places.append(slice(low + first * step, low + last * step, step))
    whole[tuple(places)] = x[tuple(kept)]
    return whole


def _reducing(name: str, equation: Equation) -> Rule | None:
    if not equation.outvars:
        return None
    settings, dtype = equation.params, equation.outvars[0].aval.dtype
    if name.startswith("reduce_") and (combine := REDUCTIONS.get(name[7:])):
        if combine.identity is None and 0 in equation.invars[0].aval.shape:
            return None
        return functools.partial(combine.reduce, axis=tuple(settings["axes"]), dtype=dtype)
    if name.startswith("cum") and (running := REDUCTIONS.get(name[3:])):
        axis = settings["axis"]
        turned = functools.partial(np.flip, axis=axis) if settings["reverse"] else _same
        return lambda x: turned(running.accumulate(turned(x), axis, dtype))
    if name in ("argmax", "argmin"):
        return lambda x: getattr(x, name)(settings["axes"][0]).astype(dtype)
    if name == "sort":

        def sort(*operands: np.ndarray) -> list[np.ndarray]:
            order = np.lexsort(operands[: settings["num_keys"]][::-1], settings["dimension"])
            return [np.take_along_axis(x, order, settings["dimension"]) for x in operands]

        return sort
    return None


def _linear(name: str, equation: Equation) -> Rule | None:
    """Products and factorisations. LAPACK's take one matrix at a time, here as in XLA."""
    if name == "dot_general":
        return _product(equation)
    if name not in ("cholesky", "triangular_solve", "geqrf"):
        return None
    from scipy import linalg

    settings, matrix = equation.params, equation.invars[0].aval
    if matrix.size == 0:
        return None

    def cholesky(a: np.ndarray) -> list[np.ndarray]:
        lower, failed = linalg.get_lapack_funcs("potrf", [a])(a, lower=True)
        return [np.full_like(a, np.nan) if failed else lower]

    def triangular_solve(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        flags = not settings["left_side"], settings["lower"], settings["transpose_a"]
        return [linalg.get_blas_funcs("trsm", [a])(1.0, a, b, *flags, settings["unit_diagonal"])]

    def geqrf(a: np.ndarray) -> list[np.ndarray]:
        return list(linalg.get_lapack_funcs("geqrf", [a])(a)[:2])

    rules: list[Rule] = [cholesky, triangular_solve, geqrf]
    of_one = next(rule for rule in rules if rule.__name__ == name)

    def of_batch(*operands: np.ndarray) -> object:
        results = [np.empty(var.aval.shape, var.aval.dtype) for var in equation.outvars]
        for index in np.ndindex(matrix.shape[:-2]):
            for whole, part in zip(results, of_one(*(x[index] for x in operands)), strict=True):
                whole[index] = part
        return results if equation.primitive.multiple_results else results[0]

    return of_batch


def _product(equation: Equation) -> Rule | None:
    """Any contraction, as a batch of matrix products."""
    (left, right), result = (atom.aval for atom in equation.invars), equation.outvars[0].aval
    if not left.dtype == right.dtype == result.dtype:
        return None
    summed, batched = equation.params["dimension_numbers"]
    free = [
        [axis for axis in range(side.ndim) if axis not in (*summed[i], *batched[i])]
        for i, side in enumerate((left, right))
    ]

    def as_matrices(shape: tuple[int, ...], *groups: Sequence[int]) -> Rule:
        order = tuple(axis for group in groups for axis in group)
        sizes = tuple(math.prod(shape[axis] for axis in group) for group in groups)
        return lambda x: x.transpose(order).reshape(sizes)

    first = as_matrices(left.shape, batched[0], free[0], summed[0])
    second = as_matrices(right.shape, batched[1], summed[1], free[1])
    times = operator.matmul if len(summed[0]) else operator.mul
    return lambda x, y: times(first(x), second(y)).reshape(result.shape)[()]
