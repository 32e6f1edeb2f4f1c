"""Show that the default device gives the CPU's results, and then time studies on it."""

import functools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxmle as jm
from benchmarks.mechanisms import MECHANISMS, TASKS
from benchmarks.problems import responses
from benchmarks.timing import peak_megabytes, race

MOST_SECONDS = 400
"""After this long no further timing starts, since a GPU is often lent for minutes."""

# As a share of the standard error, or of the figures' size. Float32 keeps about three digits.
TOLERANCES = {np.float64: 1e-5, np.float32: 2e-2}

say = functools.partial(print, flush=True)


def gap(ours, theirs, scale):
    """The largest difference as a share of the scale. NaN must meet NaN."""
    if not np.array_equal(np.isnan(ours), np.isnan(theirs)):
        return np.inf
    return float(np.max(np.nan_to_num(np.abs(ours - theirs) / scale, posinf=np.inf), initial=0))


def differences(ours, theirs, dtype):
    """What differs between two sets of estimates, standard errors and statuses."""
    params, stderr, status = theirs
    has_errors = np.shape(stderr) == np.shape(params) and np.isfinite(stderr).any()
    gaps = {
        "estimates": gap(ours[0], params, stderr if has_errors else np.abs(params).max()),
        "errors": gap(ours[1], stderr, stderr),
        "statuses": float(np.any(ours[2] != status)),
    }
    return [name for name, own in gaps.items() if not own < TOLERANCES[dtype]]


def check(name, dtype, device, host):
    """The faults of one mechanism in one precision."""
    mechanism = MECHANISMS[name]
    program = jax.jit(mechanism.figures)
    with jax.default_device(host):
        y = mechanism.draw().astype(dtype)

    def on(place):
        with jax.default_device(place), jax.enable_x64(dtype is np.float64):
            return mechanism.draw().astype(dtype), jax.tree.map(np.asarray, program(y))

    (draws, ours), (_, theirs) = on(device), on(host)
    faults = differences(ours, theirs, dtype)
    faults += [] if np.allclose(draws, y, 100 * np.finfo(dtype).eps, 1e-12) else ["draws"]
    faults += [] if theirs[2] == jm.Status.CONVERGED else ["a fit that failed"]
    say(f"  {name:20} {dtype.__name__}  {', '.join(faults) or 'the same'}")
    return [f"{name} in {dtype.__name__}: {fault}" for fault in faults]


def megabytes(device):
    """The peak so far, on the device if it keeps a count."""
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    return peak / 1e6 if peak else peak_megabytes()


def time_study(name, device, host):
    """Print the rates of one study, and give its faults."""
    task = TASKS[name]
    count, few = task.counts[device == host], task.counts[1] * (1 if device == host else 4)
    # Plain JAX holds a whole batch at once, and `simulate` also draws its data.
    ys = responses(task.model, task.truth, task.design, min(count, 10 * few))
    by_hand = jax.jit(jax.vmap(task.by_hand))

    def on_host():
        with jax.default_device(host):
            return task.study(few)

    rivals = {"jaxmle": lambda: task.study(count), "plain JAX": lambda: by_hand(ys)}
    timings = race(rivals | ({} if device == host else {"jaxmle on the host": on_host}), 2)
    say(f"\n{name}: fits a second, warm and with compilation; peak {megabytes(device):,.0f} MB")
    rates = {}
    for (rival, timing), fits in zip(timings.items(), [count, len(ys), few], strict=False):
        rates[rival] = fits / timing.warm
        ratio = rates["jaxmle"] / rates[rival]
        say(f"  {rival:20}{rates[rival]:14,.0f}{fits / timing.first:12,.0f}{ratio:9.2f}x")

    fit, theirs = timings["jaxmle"].result, np.asarray(timings["plain JAX"].result[0])
    gaps = np.abs(fit.params[: len(ys), : theirs.shape[1]] - theirs).max(axis=1)
    # Plain JAX has no safeguards, so a few of its fits go astray.
    faults = [] if np.mean(gaps < 1e-5) >= 0.9 else ["plain JAX's estimates"]
    if device != host:
        both = fit, timings["jaxmle on the host"].result
        ours, theirs = ((own.params[:few], own.stderr[:few], own.status[:few]) for own in both)
        faults += differences(ours, theirs, np.float64)
    return [f"{name}: {fault}" for fault in faults]


def time_batches(name, device, host):
    task = TASKS[name]
    count = task.counts[device == host]
    sizes = [count // 100, count // 4] if device == host else [count // k for k in (400, 20, 1)]
    ys = responses(task.model, task.truth, task.design, sizes[-1])
    batch = jax.jit(jax.vmap(task.fit))
    for size in sizes:
        timing = race({"": functools.partial(batch, ys[:size])}, 3)[""]
        say(f"  {name:20}{size:12,}{size / timing.warm:14,.0f}{megabytes(device):10,.0f}")


def main():
    started, device, host = time.monotonic(), jax.devices()[0], jax.devices("cpu")[0]
    if device == host:
        say("There is no GPU, so this compares a CPU with itself, at small sizes.")
    say(f"\nResults on {device.device_kind}, against the CPU's")
    cases = [(name, dtype, device, host) for name in MECHANISMS for dtype in TOLERANCES]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:  # most of the time is compiling
        faults = [fault for own in pool.map(lambda case: check(*case), cases) for fault in own]

    def while_there_is_time(names):
        for name in names:
            if time.monotonic() - started < MOST_SECONDS:
                yield name
            else:
                say(f"  {name}: not timed, since the time is up")

    with jax.enable_x64(True):
        for name in while_there_is_time(TASKS):
            faults += time_study(name, device, host)
        say("\njit(vmap(fit)): the batch, fits a second, and the peak in MB")
        for name in while_there_is_time(list(TASKS)[:3]):
            time_batches(name, device, host)
    say(f"\nThat took {time.monotonic() - started:.0f} s.")
    if device == host:
        say("It compared a CPU with itself, and says nothing of a GPU.")
    if faults:
        raise SystemExit("These differ: " + "; ".join(faults))


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    main()
