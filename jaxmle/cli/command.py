"""`jaxmle fit FILE FORMULA`: a table file in, a summary or JSON out."""

import argparse
import contextlib
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from jaxmle.cli.files import read_bytes
from jaxmle.cli.options import METHOD_NAMES, ROLES, chosen_model, further_formulas, make_parser
from jaxmle.fitting.penalty import Firth
from jaxmle.formula.prepare import Prepared
from jaxmle.inference.goodness import Goodness
from jaxmle.numerics.loop import Status
from jaxmle.spec.family import innermost
from jaxmle.spec.members import setting
from jaxmle.studies.batches import Running
from jaxmle.tracing.disk_cache import cache_programs, delete_unreadable

if TYPE_CHECKING:
    import pandas as pd

NO_ESTIMATE, MISTAKE = 1, 2
JSON_VERSION = 1
GROUPS_JSON_VERSION = 1


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Only as the program itself, with no `arguments`, does it turn on JAX's cache of programs.
    """
    options = make_parser().parse_args(arguments)
    try:
        content = read_bytes(options.file)
        cache = _keep_programs() if arguments is None and not options.no_cache else None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            prepared, fit_options = _prepared(content, options)
            del content
            text, problems, converged = (_one_fit if options.by is None else _by_group)(
                prepared, fit_options, options
            )
    except (OSError, ValueError, TypeError, MemoryError) as error:
        print(f"jaxmle: error: {str(error) or 'there is not enough memory'}", file=sys.stderr)
        return MISTAKE
    warned = [str(warning.message) for warning in caught]
    if cache is not None:
        with contextlib.suppress(OSError):
            delete_unreadable(cache, warned)
    _show(text, sys.stdout)
    for problem in [*problems, *(w for w in warned if "persistent compilation cache" not in w)]:
        _show(f"jaxmle: warning: {problem}", sys.stderr)
    return 0 if converged else NO_ESTIMATE


def _show(text: str, stream: TextIO | None) -> None:
    """Print, unless nobody is reading any more, as when the output goes to `head`."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # Python would try again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _keep_programs() -> Path | None:
    """Use the user's cache folder, unless the environment names another or says not to."""
    if os.environ.get("JAXMLE_NO_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return None
    try:
        return cache_programs()
    except (OSError, RuntimeError, KeyError):  # no home folder, or none to write in
        return None


def _prepared(
    content: bytes, options: argparse.Namespace
) -> tuple[Prepared, dict[str, Firth | str | None]]:
    """The regression, and the options of its fit."""
    from jaxmle.cli.reading import read_frame
    from jaxmle.formula.prepare import Request, prepare
    from jaxmle.results.defaults import with_defaults

    model, further = chosen_model(options), further_formulas(options)
    roles = {role: getattr(options, role) for role in ROLES}
    sides = filter(None, (options.lower, options.upper))
    bounds = [name for name in sides if name in innermost(model).columns()]
    frame = read_frame(content, options, further, [*filter(None, roles.values()), *bounds])
    request = Request(options.formula, model, roles, further, reml=bool(options.reml))
    penalty = Firth() if options.firth else None
    given = {"method": METHOD_NAMES.get(options.method), "cov": options.cov, "penalty": penalty}
    given |= {"working": options.working} if options.working else {}
    return with_defaults(prepare(request, frame, frame.index), given, options.reml)


def _one_fit(
    prepared: Any, fit_options: dict[str, Any], options: argparse.Namespace
) -> tuple[str, list[str], bool]:
    from jaxmle.regression.result import Regression

    result = Regression(prepared, fit_options)
    if not options.json:
        summary = result.summary(options.level, options.intervals)
        return repr(summary), result.problems, result.converged
    is_gee = options.working == "exchangeable"
    measures = Goodness(*[math.nan] * 5) if is_gee else result.goodness()
    report = {
        "version": JSON_VERSION,
        **_described(prepared, options, result.problems),
        "status": Status(result.fit.status).name,
        "converged": result.converged,
        "nobs": result.nobs,
        "steps": int(result.fit.steps),
        **_finite({"loglik": result.loglik, **measures._asdict()}),
        "parameters": _parameters(result.table(options.level, options.intervals)),
    }
    if prepared.formula.smooths:
        smooths = result.smooths().to_dict("index")
        report["smooths"] = {name: _finite(row) for name, row in smooths.items()}
    if is_gee:
        report |= _finite({"working_correlation": result.working_correlation})
    return json.dumps(report, indent=2, allow_nan=False), result.problems, result.converged


def _by_group(
    prepared: Any, fit_options: dict[str, Any], options: argparse.Namespace
) -> tuple[str, list[str], bool]:
    from jaxmle.regression.by_group import Regressions

    if options.intervals != "wald":
        raise ValueError("--by gives Wald intervals only")
    result = Regressions(prepared, fit_options, Running(None, None, None))
    table, converged = result.table(options.level), bool(result.converged.any())
    if not options.json:
        text = table.to_string(float_format="{:.6g}".format, sparsify=False)
        return text, result.problems, converged
    groups = {
        str(label): {
            "status": group["status"],
            "converged": group["converged"],
            "nobs": group["rows"],
            **_finite({"loglik": group["loglik"]}),
            "parameters": _parameters(own.droplevel(0).drop(columns="status")),
        }
        for (label, group), (_, own) in zip(
            result.groups.to_dict("index").items(), table.groupby(level=0, sort=False), strict=True
        )
    }
    report = {
        "version": GROUPS_JSON_VERSION,
        "by": options.by,
        **_described(prepared, options, result.problems),
        "groups": groups,
    }
    return json.dumps(report, indent=2, allow_nan=False), result.problems, converged


def _described(prepared: Any, options: argparse.Namespace, problems: list[str]) -> dict[str, Any]:
    return {
        "formula": options.formula,
        "model": options.model,
        "link": setting(innermost(prepared.model), "link"),
        "modelled": prepared.modelled,
        "problems": problems,
        "dropped_rows": prepared.dropped,
        "level": options.level,
        "intervals": options.intervals,
    }


def _parameters(table: "pd.DataFrame") -> dict[str, dict[str, float | None]]:
    return {name: _finite(row) for name, row in table.to_dict("index").items()}


def _finite(figures: dict[Any, Any]) -> dict[Any, Any]:
    return {key: float(value) if math.isfinite(value) else None for key, value in figures.items()}
