"""Keep a sweep's finished scenarios on disk, and know when one is out of date.

A scenario is one pickle of a dict: the format's `version`, the scenario's `values` as text, the
`inputs` that were checked with a digest of each, and the `study` in its stored form.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import sysconfig
import tempfile
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmle.studies.study import Study

VERSION = 1
MOST_DEPTH = 50

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)


@dataclass(frozen=True)
class Saved:
    """The file of one scenario."""

    folder: Path
    values: Mapping[str, Any]

    @functools.cached_property
    def path(self) -> Path:
        return self.folder / f"scenario-{digest(dict(self.values))[:20]}.pickle"

    def read(self) -> tuple[Study, dict[str, str]] | None:
        """The study and the inputs that made it, or None if there is no whole file."""
        try:
            record = pickle.loads(self.path.read_bytes())
        except (FileNotFoundError, EOFError, pickle.UnpicklingError):
            return None
        if record["version"] > VERSION:
            raise ValueError(
                f"{self.path} is in format {record['version']}, from a later jaxmle; upgrade jaxmle"
            )
        return record["study"], record["inputs"]

    def write(self, study: Study, inputs: dict[str, str]) -> None:
        """The file appears whole or not at all. One that is out of date is kept beside it."""
        values = {name: repr(value) for name, value in self.values.items()}
        record = {"version": VERSION, "values": values, "inputs": inputs, "study": study}
        with tempfile.NamedTemporaryFile(dir=self.folder, suffix=".part", delete=False) as file:
            pickle.dump(record, file)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            os.replace(self.path, self.path.with_suffix(f".{self.path.stat().st_mtime_ns}.old"))
        os.replace(file.name, self.path)


def inputs_of(function: Callable[..., Any]) -> dict[str, str]:
    """A digest of the function's code, and of each variable that it or its helpers name."""
    found, waiting, seen = {}, [("its code", function)], set()
    while waiting:
        name, value = waiting.pop()
        if isinstance(value, types.ModuleType) and not _is_users(value):
            continue
        if isinstance(value, types.FunctionType) and _is_users(value):
            found[name] = digest([value.__code__, value.__defaults__, value.__kwdefaults__])
            if id(value) not in seen:
                seen.add(id(value))
                stem = "" if value is function else f"{name}."
                waiting += [(stem + key, own) for key, own in _variables(value).items()]
        else:
            found[name] = digest(value)
    return found


def digest(value: Any) -> str:
    """A hash of a value's content, which is the same in another process."""
    seen: dict[int, tuple[Any, str]] = {}  # holding each value keeps its id from being reused

    def hashed(value: Any, depth: int) -> str:
        value = value.item() if isinstance(value, np.generic) else value
        if id(value) not in seen:
            seen[id(value)] = value, "itself"
            content = _plain_content(value)
            if content is None:
                parts = _parts(value) if depth < MOST_DEPTH else []
                content = " ".join(hashed(part, depth + 1) for part in parts).encode()
            kind = type(value).__name__.encode()
            seen[id(value)] = value, hashlib.sha256(kind + b"\0" + content).hexdigest()
        return seen[id(value)][1]

    return hashed(value, 0)


def _plain_content(value: Any) -> bytes | None:
    """The bytes of a number, a text or an array."""
    if value is None or isinstance(value, str | bytes | int | float | complex | range | Path):
        return repr(value).encode()
    if not isinstance(value, np.ndarray | jax.Array) or value.dtype == object:
        return None
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return f"{value.dtype}{value.shape}".encode() + np.asarray(value).tobytes()


def _parts(value: Any) -> list[Any]:
    """What a value that is not plain is made of. A library's code counts only by its name."""
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, types.FunctionType) and _is_users(value):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _variables(value)]
    if isinstance(value, type | types.ModuleType) and _is_users(value):
        members = {k: v for k, v in vars(value).items() if k[:2] != "__" or k == "__call__"}
        return [members, getattr(value, "__bases__", ())]
    if isinstance(value, types.FunctionType):  # it may enclose settings, as an optimiser's do
        return [value.__qualname__, _enclosed(value)]
    if isinstance(value, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        return [value.__name__]
    if hasattr(value, "to_numpy"):  # a frame or a column
        return [list(getattr(value, "columns", ())), value.to_numpy()]
    if hasattr(value, "_stored"):
        return [value._stored()]
    if type(value).__module__.startswith("jaxmle."):
        return [type(value), getattr(value, "__dict__", {})]
    return [type(value), _state(value)]


def _state(value: Any) -> Any:
    """What a pickle would hold of any other object, less NumPy's global generator.

    SciPy's distributions hold that generator, which has another state in every process.
    """
    if value is np.random.random.__self__:  # type: ignore[attr-defined]
        return None
    try:
        recipe = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except (TypeError, pickle.PicklingError):  # such as an open file or a lock
        return None
    if isinstance(recipe, str):
        return recipe
    return [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]


def _is_users(value: Any) -> bool:
    """Whether a function, a class or a module is the user's own, and not an installed one."""
    if isinstance(value, types.FunctionType):
        return not value.__code__.co_filename.startswith((*_LIBRARIES, "<frozen"))
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
    file = getattr(module, "__file__", None)
    return getattr(module, "__name__", "__main__") == "__main__" or bool(
        file and not file.startswith(_LIBRARIES)
    )


def _variables(function: types.FunctionType) -> dict[str, Any]:
    """The global and the enclosed variables that a function names."""

    def names(code: types.CodeType) -> Iterator[str]:
        yield from code.co_names
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                yield from names(constant)

    scope = function.__globals__
    found = {name: scope[name] for name in names(function.__code__) if name in scope}
    return found | _enclosed(function)


def _enclosed(function: types.FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    return found
