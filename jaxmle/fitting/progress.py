"""The progress bar of any long call."""

import importlib.util
import sys
from typing import Any

import jax


def progress_bar(total: int, progress: bool | None = None, unit: str = "fits") -> Any:
    """A bar, which by default shows only in a long run that a person is watching."""
    # tqdm's own choice would warn in a notebook that has no widgets.
    has_widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is not None
    tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched and jax.process_index() == 0) if progress is None else progress
    return tqdm(total=total, unit=f" {unit}", disable=not shown, delay=0 if progress else 2)
