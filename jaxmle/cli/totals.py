"""Notice a row of sums or means, which is no observation. It is known by its figures."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmle.cli.sheets import tidy
from jaxmle.spec.data import DataError

_WORDS = r"(grand |sub-?)?totals?|sums?|all|overall|means?|averages?|avg"


def refuse_totals(
    frame: pd.DataFrame, last_rows: Mapping[int, list[str]], labelled_rows: list[int]
) -> None:
    """Raise at the first row that sums up others. `last_rows` shows the labels of the last few.

    `labelled_rows` have the word "total" in some cell.
    """
    numbers = frame.select_dtypes(float)
    count = len(numbers)
    summed, explained, present, exceeding = (np.zeros(count, np.int16) for _ in range(4))
    for _, column in numbers.items():
        own = column.to_numpy()
        values, known = np.nan_to_num(own), ~np.isnan(own)
        before, seen = np.cumsum(values) - values, np.cumsum(known) - known
        largest = np.maximum.accumulate(np.append(0.0, np.abs(values[:-1])))
        before[0] = values[1:].sum()
        seen[0] = known[1:].sum()
        largest[0] = np.abs(values[1:]).max(initial=0)
        # Figures with decimals may have been rounded after they were added.
        slack = (5e-3 if np.any(values % 1) else 0.0) * np.abs(before)
        is_sum = (np.abs(own - before) <= slack) & (
            (np.abs(own) > largest) | (slack > 0) & (seen > 3)
        )
        is_mean = np.abs(own * seen - before) <= 5e-3 * np.abs(before)
        summed, explained = summed + is_sum, explained + (is_sum | is_mean)
        present, exceeding = present + known, exceeding + (np.abs(own) > largest)

    others = np.append(count - 1, np.arange(1, count))
    is_last = frame.index.isin(list(last_rows))
    is_labelled = frame.index.isin(
        [n for n, cells in last_rows.items() if any(map(_is_label, cells))]
    )
    is_whole = (explained == present) & (present > 0)
    found = is_whole & (summed >= 2) & (others >= 3)
    found |= is_last & (others >= 3) & ((summed >= 2) | is_whole & (summed > 0) & (others >= 5))
    found |= is_labelled & (others >= 2) & (is_whole | (summed > 0) & (exceeding == present))
    found |= _subtotals(numbers.to_numpy(), frame.index.isin(labelled_rows))
    if found.any():
        raise DataError(
            f"row {frame.index[found.argmax()]} looks like a total or a mean of other rows, not an "
            "observation; remove it, or give --all-rows if it is one"
        )


def _subtotals(numbers: np.ndarray, is_labelled: np.ndarray) -> np.ndarray:
    """The labelled rows, if in some column most of them are the sums of the rows just above."""
    ends = np.flatnonzero(is_labelled)
    is_sum = np.zeros((len(ends), numbers.shape[1]), bool)
    for i, (before, end) in enumerate(zip([-1, *ends], ends, strict=False)):
        block = np.nan_to_num(numbers[before + 1 : end])
        if len(block) > 1:
            total = block.sum(axis=0)
            is_sum[i] = np.isclose(numbers[end], total, 1e-3, 0) & (
                abs(total) > abs(block).max(axis=0)
            )
    found = np.zeros(len(numbers), bool)
    if len(ends):
        found[ends] = is_sum[:, is_sum.mean(axis=0) > 0.5].any(axis=1)
    return found


def _is_label(cell: str) -> bool:
    return re.fullmatch(rf"({_WORDS}):?", tidy(cell), re.IGNORECASE) is not None
