"""A study's figures by the names of a formula's parameters, which still index as arrays do."""

from typing import Any

import numpy as np
import pandas as pd


def _is_positional(key: Any) -> bool:
    parts = key if isinstance(key, tuple) else (key,)
    return all(isinstance(p, slice) or p is None or np.asarray(p).dtype.kind in "iu" for p in parts)


class _LikeAnArray:
    def __getitem__(self: Any, key: Any) -> Any:
        base: Any = super()
        return self.to_numpy()[key] if _is_positional(key) else base.__getitem__(key)

    def ravel(self: Any) -> np.ndarray:
        return self.to_numpy().ravel()

    flatten = ravel

    def reshape(self: Any, *shape: Any) -> np.ndarray:
        return self.to_numpy().reshape(*shape)

    def __reduce__(self: Any) -> Any:
        plain = pd.Series(self) if self.ndim == 1 else pd.DataFrame(self)
        return type(plain), (plain,)


class _Series(_LikeAnArray, pd.Series):
    pass


class _Frame(_LikeAnArray, pd.DataFrame):
    pass


def by_name(values: Any, names: tuple[str, ...]) -> Any:
    """A vector as a series, and a matrix of `class:term` parameters as a frame."""
    if not isinstance(values, np.ndarray) or values.ndim not in (1, 2):
        return values
    if values.ndim == 1:
        return _Series(values, list(names))
    parts = np.array([name.partition(":")[::2] for name in names]).reshape(*values.shape, 2)
    return _Frame(values, parts[:, 0, 0], parts[0, :, 1])
