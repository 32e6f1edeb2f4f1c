"""Keep a sweep's finished studies on disk, each under a digest of what it computes.

A file is one pickle of a dict: the format's `version`, the scenario's `values` as text, and the
`study` in its stored form.
"""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from jaxmle.studies.study import Study

VERSION = 2
CHECKED_REPLICATIONS = 50
"""A file of version 1 has no digest, so this many of its replications are run again."""

SCENARIO: ContextVar["Scenario | None"] = ContextVar("the scenario being saved", default=None)


def _read(path: Path) -> dict[str, Any] | None:
    """A file's record, or None if there is no whole one."""
    try:
        record: dict[str, Any] = pickle.loads(path.read_bytes())
    except (FileNotFoundError, EOFError, pickle.UnpicklingError):
        return None
    if record["version"] > VERSION:
        raise ValueError(
            f"{path} is in format {record['version']}, from a later jaxmle; upgrade jaxmle"
        )
    return record


def _begin_alike(stored: Study, first: Study) -> bool:
    """Whether a stored study's first replications have these methods, estimates and tests."""

    def figures(study: Study) -> tuple[list[np.ndarray], jax.tree_util.PyTreeDef]:
        fits = {name: (fit.params, fit.stderr, fit.status) for name, fit in study.fits.items()}
        return jax.tree.flatten((fits, study.method_tests or None))

    (old, old_structure), (new, new_structure) = figures(stored), figures(first)
    return bool(old_structure == new_structure) and all(
        a.shape[1:] == b.shape[1:] and np.allclose(a[: len(b)], b, 1e-6, 1e-12, equal_nan=True)
        for a, b in zip(old, new, strict=True)
    )


@dataclass
class Scenario:
    """The studies of one scenario of a sweep. It counts those that were read and that were run."""

    folder: Path
    values: dict[str, str]
    read: int = 0
    run: int = 0

    def study(self, identity: str, count: int, run: Callable[[int], Study]) -> Study:
        """The study with this identity and so many replications: as it was stored, or else run."""
        digest = hashlib.sha256(f"{identity} {count}".encode()).hexdigest()
        path = self.folder / f"study-{digest[:32]}.pickle"
        if (record := _read(path)) is not None:
            self.read += 1
            return cast(Study, record["study"])
        study = self._of_version_one(count, run)
        self.read, self.run = self.read + (study is not None), self.run + (study is None)
        study = study or run(count)
        if study.replications == count:
            self._write(path, study)
        return study

    def _of_version_one(self, count: int, run: Callable[[int], Study]) -> Study | None:
        for record in filter(None, map(_read, sorted(self.folder.glob("scenario-*.pickle")))):
            stored: Study = record["study"]
            is_candidate = record["values"] == self.values and stored.replications == count
            if is_candidate and _begin_alike(stored, run(min(count, CHECKED_REPLICATIONS))):
                return stored
        return None

    def _write(self, path: Path, study: Study) -> None:
        """The file appears whole or not at all."""
        with tempfile.NamedTemporaryFile(dir=self.folder, suffix=".part", delete=False) as file:
            pickle.dump({"version": VERSION, "values": self.values, "study": study}, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, path)
