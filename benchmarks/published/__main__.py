"""Rerun every simulation of the sources, and print each figure beside the published one."""

import itertools
import time

import numpy as np

from benchmarks.published import al_sarraf, lin, logistic, wang

start, tables = time.perf_counter(), {}
runs = wang.logit, wang.probit, lin.estimates, lin.tests, al_sarraf.variances, logistic.table
print(f"{'table':28}{'figure':48}{'printed':>11}{'ours':>12}{'errors':>8}")
for row in itertools.chain.from_iterable(run() for run in runs):
    tables.setdefault(row.table, []).append(row)
    print(
        f"{row.table:28}{row.label:48}{row.printed:>11}{row.ours:12.6g}{row.distance:8.1f}",
        flush=True,
    )

print("\n| table | figures | within 3 errors | furthest | printed | ours | errors |")
print("|---|--:|--:|---|--:|--:|--:|")
for table, rows in tables.items():
    distances = np.abs([row.distance for row in rows])
    far = rows[distances.argmax()]
    print(
        f"| {table} | {len(rows)} | {np.sum(distances < 3)} | {far.label} "
        f"| {far.printed} | {far.ours:.5g} | {far.distance:.1f} |"
    )
print(f"\n{time.perf_counter() - start:.0f} s")
