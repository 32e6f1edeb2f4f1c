"""The command line on a CSV file of 100 MB: its reading against pandas', and its peak memory."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import in_fresh_process, race, report, require_equal
from jaxmle.cli.options import make_parser
from jaxmle.cli.reading import read_frame

FORMULA = "y ~ a + b + c + site"
COMMAND = """
import sys
from jaxmle.cli import main
from benchmarks.timing import peak_megabytes
assert main(["fit", *sys.argv[1:]]) == 0
print(peak_megabytes())
"""


def write(path, rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 6)).round(6), columns=list("abcdef"))
    frame["site"] = rng.choice(["north", "south", "east"], rows)
    frame["y"] = (rng.random(rows) < 1 / (1 + np.exp(-frame.a))).astype(int)
    frame.to_csv(path, index=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        # Written by another process, since a child's peak memory starts from its parent's.
        for file, rows in ((path, 1_560_000), (small, 100)):
            script = f"from benchmarks.files import write; write({str(file)!r}, {rows}); print(0)"
            in_fresh_process("-c", script)()
        print(f"\nThe command on {path.stat().st_size / 1e6:.0f} MB of CSV, and on 100 rows")
        for file in (path, small):
            timing = race({"": in_fresh_process("-c", COMMAND, str(file), FORMULA)}, 1)[""]
            print(f"  {timing.warm:.1f} s, with a peak of {timing.result[0]:.0f} MB")
        options = make_parser().parse_args(["fit", "-", FORMULA])
        timings = race(
            {
                "jaxmle": lambda: read_frame(path.read_bytes(), options, {}, []),
                "pandas": lambda: pd.read_csv(path),
            },
            2,
        )
        require_equal(
            *(timing.result[["y", "a", "b", "c"]] for timing in timings.values()), 1, 1e-12
        )
        report("Reading it", timings)
