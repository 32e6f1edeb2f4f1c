"""Keep compiled programs on disk, so that a later process need not compile them again."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 500_000_000


def cache_programs(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep every compiled program in a folder, and return that folder.

    It holds for the programs that are compiled from then on. It sets JAX's cache for the whole
    process. The default is a `jaxmle` folder in the user's cache folder. The programs
    that have gone unused the longest are deleted, down to 500 MB. Anyone who can write to the
    folder can make this process run their code.
    """
    import platformdirs

    path = (
        platformdirs.user_cache_path("jaxmle", appauthor=False) if folder is None else Path(folder)
    )
    if folder is None and not path.is_absolute():
        raise OSError("there is no home folder for the cache; name a folder")
    path.mkdir(0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(path))
    compilation_cache.reset_cache()  # JAX would keep to the first folder that it used
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path


def delete_unreadable(folder: Path, warnings: Iterable[str]) -> None:
    """Delete the programs that JAX warned it could not read, since it never writes them again."""
    for text in warnings:
        if match := re.match(r"Error reading persistent compilation cache entry for '(\w+)'", text):
            for entry in folder.glob(f"{match[1]}-*-cache"):
                entry.unlink(missing_ok=True)
