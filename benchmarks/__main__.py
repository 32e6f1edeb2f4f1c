"""`python -m benchmarks [NAME ...]`: record the device, then run each benchmark in turn."""

import os
import platform
import subprocess
import sys
from importlib import metadata

NAMES = [
    "keyboard",
    "first",
    "studies",
    "sweep",
    "shapes",
    "batches",
    "gradients",
    "many",
    "groups",
    "mixed",
    "curves",
    "lasso",
    "steps",
    "files",
    "pairs",
    "methods",
    "large",
    "scale",
    "calibration",
    "device",
]
PACKAGES = [
    "jaxmle",
    "jax",
    "numpy",
    "statsmodels",
    "scikit-learn",
    "glum",
    "glmm",
    "glmax",
    "optimistix",
    "numba",
]

# Asked of another process, so that this one holds none of an accelerator's memory.
ask = "import jax; print(*(f'{d.platform} ({d.device_kind})' for d in jax.devices()))"
print("Devices:", subprocess.check_output([sys.executable, "-c", ask], text=True).strip())
print(f"Host: {platform.system()} {platform.machine()}, {os.cpu_count()} cores")
installed = {package.name.lower(): package.version for package in metadata.distributions()}
print(", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed), flush=True)
runs = {
    name: subprocess.run([sys.executable, "-m", f"benchmarks.{name}"])
    for name in sys.argv[1:] or NAMES
}
if failed := [name for name, run in runs.items() if run.returncode]:
    sys.exit(f"Failed: {', '.join(failed)}")
