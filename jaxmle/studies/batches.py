"""Run numbered tasks in batches, on a machine's cores or over a mesh of devices."""

import collections
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxmle.fitting.plan import Inputs, whole_number
from jaxmle.fitting.progress import progress_bar
from jaxmle.spec.data import Data
from jaxmle.tracing.batching import batch_size_for
from jaxmle.tracing.modes import PyTree, default_platform
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

PIECES_IN_A_BATCH = 16
ACCELERATOR_ELEMENTS = 2**20
HELD_ELEMENTS = 2**23
"""The most inputs and results that one batch holds on a device."""

_SETTINGS: list[Any] = [
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_nans,
    jax.debug_infs,
]


Piece = Callable[[Array, PyTree, PyTree], PyTree]
"""From some tasks' numbers, their own slices and the shared arrays, to their stacked results."""


class Running(NamedTuple):
    """How a user wants the work divided and shown."""

    batch_size: int | None
    mesh: Mesh | None
    progress: bool | None


@dataclass(frozen=True)
class _Batch:
    """`pieces` runs of `width` tasks at once, on each device."""

    piece: Piece
    width: int
    pieces: int
    mesh: Mesh | None


@compiled(Tier.BATCH)
def _run_batch(
    batch: _Batch, first: Array, pieces: Array, slices: PyTree, arrays: PyTree
) -> PyTree:
    """Tasks from `first` on. Only `pieces` pieces run, so one program suits any number."""

    def on_device(first: Array, pieces: Array, slices: PyTree, arrays: PyTree) -> PyTree:
        earlier = jnp.zeros_like(pieces)
        if batch.mesh is not None:
            earlier = jax.lax.axis_index(batch.mesh.axis_names).astype(first.dtype) * pieces

        @jax.jit
        def piece(i: Array) -> PyTree:
            start = (earlier + i) * batch.width
            own = jax.tree.map(
                lambda x: jax.lax.dynamic_slice_in_dim(x, start, batch.width), slices
            )
            return batch.piece(
                first + start + jnp.arange(batch.width, dtype=first.dtype), own, arrays
            )

        def store(i: Array, results: PyTree) -> PyTree:
            return jax.tree.map(lambda rows, new: rows.at[i].set(new), results, piece(i))

        empty = jax.tree.map(
            lambda leaf: jnp.zeros((batch.pieces, *leaf.shape), leaf.dtype), piece.eval_shape(first)
        )
        results = jax.lax.fori_loop(jnp.zeros_like(pieces), pieces, store, empty)
        if batch.mesh is None:
            return jax.tree.map(lambda leaf: leaf[None], results)
        return jax.lax.all_gather(results, batch.mesh.axis_names)  # every host gets them all

    if batch.mesh is not None:
        everywhere = PartitionSpec()
        on_device = jax.shard_map(
            on_device, mesh=batch.mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )
    return on_device(first, pieces, slices, arrays)


class Sizes(NamedTuple):
    """How many numbers one task works on at a time, and how many it takes in and gives out."""

    working: int
    held: int


def batch_shape(
    platform: str, count: int, sizes: Sizes, devices: int = 1, batch_size: int | None = None
) -> tuple[int, int]:
    """How many tasks a device runs at once, and the most such pieces that a batch has room for."""
    room = max(HELD_ELEMENTS // max(sizes.held, 1), 1)
    if platform == "cpu":  # the same for any count, so that a pilot study compiles for the real one
        width = batch_size_for(sizes.working)
    else:
        width = max(ACCELERATOR_ELEMENTS // max(sizes.working, 1), 1)
        room = min(room, 2 ** math.ceil(math.log2(-(-count // devices))))
    room = min(room, width * PIECES_IN_A_BATCH) if batch_size is None else -(-batch_size // devices)
    width = min(width, room)
    return width, room // width


def run_in_batches(
    piece: Piece,
    sliced: PyTree,
    arrays: PyTree,
    count: int,
    sizes: Sizes,
    running: Running,
    then: tuple[Piece, list[Inputs]] | None = None,
) -> tuple[Any, int]:
    """Stack the results of tasks 0 to `count - 1`, as NumPy arrays.

    Task r gets row r of each array in `sliced`. Also returns how many finished, which is fewer than
    `count` after an interrupt.

    `then` is a second piece, with its arrays, that is compiled apart so that other jobs can share
    it. The first gives a pair, whose second part is its slices and is replaced by its results.
    """
    batch_size, mesh, progress = running
    if batch_size is not None:
        batch_size = whole_number(batch_size, "batch_size", 1)
    platform = default_platform() if mesh is None else mesh.devices.flat[0].platform
    devices, threads = (1, _cores() if platform == "cpu" else 1) if mesh is None else (mesh.size, 1)
    inputs = sum(math.prod(values.shape[1:]) for values in jax.tree.leaves(sliced))
    sizes = Sizes(sizes.working, sizes.held + inputs)
    width, most_pieces = batch_shape(platform, count, sizes, devices, batch_size)
    pieces = min(most_pieces, -(-count // (width * devices * threads)))
    stride, room = (number * width * devices for number in (pieces, most_pieces))
    settings = _callers_settings()

    def slices(first: int) -> PyTree:
        """The last row fills the room that is left over."""
        rows = np.minimum(np.arange(first, first + room), count - 1)
        return jax.tree.map(lambda values: np.asarray(values[rows]), sliced)

    def handed_on(rows: Data, pieces: int) -> Data:
        """A batch's results as slices. Only those of the pieces that ran are read."""

        def as_slices(leaf: np.ndarray) -> np.ndarray:
            ran = np.asarray(leaf)[:, : pieces or None].reshape(-1, *leaf.shape[3:])
            return ran if len(ran) == room else np.resize(ran, (room, *ran.shape[1:]))

        return jax.tree.map(as_slices, rows)

    def compile_once(
        piece: Piece, slices: PyTree, arrays: PyTree
    ) -> tuple[Any, Callable[..., Any]]:
        """An empty batch compiles the program for all the threads."""
        arrays = jax.tree.map(np.asarray, arrays)  # which suit any mesh
        batch, zero = _Batch(piece, width, most_pieces, mesh), np.uint32(0)
        empty, program = _run_batch.first_call(batch, zero, zero, slices, arrays)
        return _on_host(empty), lambda first, pieces, slices: _on_host(
            program(np.uint32(first), np.uint32(pieces), slices, arrays)
        )

    with settings():
        empty, program = compile_once(piece, slices(0), arrays)
        if then is not None:
            later, second = compile_once(then[0], handed_on(empty[1], 0), then[1])
            empty = empty[0], later
    results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[3:]), leaf.dtype), empty)

    def run(first: int, pieces: int) -> tuple[PyTree, PyTree]:
        with settings():
            rows = program(first, pieces, slices(first))
            if then is None:
                return rows
            return rows[0], second(first, pieces, handed_on(rows[1], pieces))

    def fill(first: int) -> int:
        last = min(first + stride, count)
        needed = -(-(last - first) // (width * devices))
        rows = run(first, needed)
        for whole, part in zip(*map(jax.tree.leaves, (results, rows)), strict=True):
            whole[first:last] = part[:, :needed].reshape(-1, *whole.shape[1:])[: last - first]
        return last

    done = _in_order(fill, range(0, count, stride), threads, progress_bar(count, progress))
    return jax.tree.map(lambda leaf: leaf[:done], results), done


def digest_of(
    piece: Piece, arrays: tuple[PyTree, ...], sizes: Sizes, then: tuple[Piece, PyTree] | None
) -> str:
    """A hash of what `run_in_batches` computes for a task, however the work is divided."""

    def of_stage(stage: Piece, slices: PyTree, shared: tuple[PyTree, ...]) -> tuple[str, Any]:
        batch, zero = _Batch(stage, *batch_shape("cpu", 1, sizes), None), np.uint32(0)
        return _run_batch.digest(batch, zero, zero, slices, jax.tree.map(np.asarray, shared))

    with _callers_settings()():
        digest, shapes = of_stage(piece, None, arrays)
        if then is None:
            return digest
        slices = jax.tree.map(
            lambda leaf: np.zeros((math.prod(leaf.shape[:3]), *leaf.shape[3:]), leaf.dtype),
            shapes[1],
        )
        return f"{digest} {of_stage(then[0], slices, then[1])[0]}"


def _on_host(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), rows)


def _callers_settings() -> Callable[[], AbstractContextManager[None]]:
    """JAX's settings belong to a thread, so each of ours must take on the caller's."""
    chosen = [(setting, setting.value) for setting in _SETTINGS]

    @contextmanager
    def settings() -> Iterator[None]:
        with ExitStack() as stack, jax.enable_x64(True), jax.set_mesh(None):
            for setting, value in chosen:
                stack.enter_context(setting(value))
            yield

    return settings


def in_threads(
    function: Callable[[Any], Any], tasks: list[np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The function of each task, on all the cores and with the caller's settings."""
    settings = _callers_settings()

    def run(task: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with settings():
            return function(task)

    pool = ThreadPoolExecutor(_cores() if default_platform() == "cpu" else 1)
    try:
        return list(pool.map(run, tasks))
    finally:
        pool.shutdown(cancel_futures=True)


def _in_order(task: Callable[[int], int], firsts: range, threads: int, bar: Any) -> int:
    """Run tasks a few ahead of the oldest, and return where the unbroken run of results ends."""
    running: collections.deque[Future[int]] = collections.deque()
    waiting, done = collections.deque(firsts), 0
    with bar, ThreadPoolExecutor(threads) as pool:
        try:
            while waiting or running:
                while waiting and len(running) < 2 * threads:
                    running.append(pool.submit(task, waiting.popleft()))
                before, done = done, running[0].result()
                running.popleft()
                bar.update(done - before)
        except KeyboardInterrupt:
            if not done:
                raise
        finally:
            pool.shutdown(cancel_futures=True)
    return done


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
