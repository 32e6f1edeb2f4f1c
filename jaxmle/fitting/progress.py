"""The progress bar of any long call."""

import sys
import warnings
from typing import Any

import jax


def progress_bar(total: int, progress: bool | None = None, unit: str = "fits") -> Any:
    """A bar, which by default shows only in a long run that a person is watching."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets a text bar
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched and jax.process_index() == 0) if progress is None else progress
    return tqdm(total=total, unit=f" {unit}", disable=not shown, delay=0 if progress else 2)
