"""`jaxmle fit FILE FORMULA`: a table file in, a summary or JSON out."""

import argparse
import json
import math
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmle.families.binomial import Binomial
from jaxmle.families.donner import Donner
from jaxmle.families.gamma import Gamma
from jaxmle.families.multinomial import Multinomial
from jaxmle.families.negative_binomial import NegativeBinomial
from jaxmle.families.normal import Normal
from jaxmle.families.ordinal import Ordinal
from jaxmle.families.poisson import Poisson
from jaxmle.families.weibull import Weibull
from jaxmle.families.zero_inflated import ZeroInflated
from jaxmle.fitting.methods import METHODS
from jaxmle.fitting.penalty import Firth
from jaxmle.models.data import DataError
from jaxmle.models.family import Family
from jaxmle.models.links import LINKS
from jaxmle.numerics.loop import Status
from jaxmle.solvers.gauss_newton import GaussNewton, LevenbergMarquardt

if TYPE_CHECKING:
    import pandas as pd

    from jaxmle.frames.prepare import Prepared
    from jaxmle.frames.regression import Regression

JSON_VERSION = 1
NO_ESTIMATE, MISTAKE = 1, 2
MODELS: dict[str, Any] = {
    "binomial": Binomial,
    "multinomial": Multinomial,
    "donner": Donner,
    "weibull": Weibull,
    "normal": Normal,
    "poisson": Poisson,
    "negativebinomial": NegativeBinomial,
    "gamma": Gamma,
    "ordinal": Ordinal,
}
INFLATED = {f"zeroinflated{name}": name for name in ("poisson", "negativebinomial", "binomial")}
SHORT_NAMES = {
    "negbin": "negativebinomial",
    "zip": "zeroinflatedpoisson",
    "zinb": "zeroinflatednegativebinomial",
}
METHOD_NAMES = {
    type(method).__name__.lower(): method
    for method in METHODS
    if not isinstance(method, GaussNewton | LevenbergMarquardt)
}
ROLES = {
    "trials": "binomial trials, or the organs observed",
    "weights": "frequencies",
    "offset": "a known term of the linear predictor",
    "event": "1 for a failure, 0 for a censored time",
    "cluster": "groups of dependent rows, for sandwich standard errors",
    "subject": "the person, where each row is one organ",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxmle", description="Maximum-likelihood estimation.")
    fit = parser.add_subparsers(required=True, dest="command").add_parser(
        "fit",
        help="fit a formula to a table",
        epilog="Exit status: 0 with an estimate, 1 with no usable estimate, 2 for a mistake "
        "in the input.",
    )
    fit.add_argument("file", type=Path, help="a CSV, TSV or xlsx file of at most 250 MB")
    fit.add_argument("formula", help='such as "y ~ x + group"; it can run Python')
    fit.add_argument("--model", type=_model_name, choices=[*MODELS, *INFLATED], default="binomial")
    fit.add_argument(
        "--formula",
        "--formulas",
        dest="formulas",
        action="append",
        default=[],
        metavar="PARAMETER=TERMS",
        help="terms for a further parameter, such as sigma=group or zero=x",
    )
    fit.add_argument(
        "--link",
        type=str.lower,
        choices=LINKS,
        help="for binomial, donner and ordinal; by default logit",
    )
    fit.add_argument("--method", type=_method_name, choices=METHOD_NAMES)
    for role, meaning in ROLES.items():
        fit.add_argument(f"--{role}", metavar="COLUMN", help=meaning)
    fit.add_argument(
        "--reference",
        action="append",
        default=[],
        metavar="COLUMN=LEVEL",
        help="a column's reference level; by default the first in alphabetical order",
    )
    fit.add_argument("--order", metavar="A,B,C", help="an ordinal response's labels, lowest first")
    fit.add_argument("--cov", choices=["expected", "observed", "sandwich"])
    fit.add_argument("--firth", action="store_true", help="use Firth's penalty")
    fit.add_argument("--intervals", choices=["wald", "profile"], default="wald")
    fit.add_argument("--level", type=float, default=0.95, help="the intervals' confidence level")
    fit.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    fit.add_argument("--encoding", help="the file's encoding, such as cp1250")
    fit.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    fit.add_argument("--sheet", help="the name of a workbook's sheet")
    return parser


def _folded(text: str) -> str:
    return text.lower().replace("-", "").replace("_", "")


def _model_name(text: str) -> str:
    return SHORT_NAMES.get(_folded(text), _folded(text))


def _method_name(text: str) -> str:
    return "fisherscoring" if _folded(text) in ("scoring", "fisher", "irls") else _folded(text)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            prepared, result = _regress(options)
            if options.json:
                text = json.dumps(_as_json(prepared, result, options), indent=2, allow_nan=False)
            else:
                text = repr(result.summary(options.level, options.intervals))
    except (OSError, ValueError, TypeError, MemoryError) as error:
        print(f"jaxmle: error: {error}", file=sys.stderr)
        return MISTAKE
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    for problem in [*result.problems, *(warning.message for warning in caught)]:
        print(f"jaxmle: warning: {problem}", file=sys.stderr)
    return 0 if result.converged else NO_ESTIMATE


def _model(options: argparse.Namespace) -> Family:
    kind = MODELS[INFLATED.get(options.model, options.model)]
    if options.link is not None and not hasattr(kind, "link"):
        raise ValueError(f"--link does not apply to the {options.model} model")
    family = kind() if options.link is None else kind(link=options.link)
    return ZeroInflated(family) if options.model in INFLATED else family


def _further_formulas(options: argparse.Namespace) -> dict[str, str]:
    pairs = [re.split("[=~]", text, maxsplit=1) for text in options.formulas]
    if wrong := [pair[0] for pair in pairs if len(pair) < 2]:
        raise ValueError(f"--formula needs PARAMETER=TERMS, not {wrong[0]!r}")
    return {name.strip(): terms for name, terms in pairs}


def _regress(options: argparse.Namespace) -> tuple["Prepared", "Regression"]:
    from jaxmle.frames.prepare import Request, prepare
    from jaxmle.frames.regression import Regression

    model, roles = _model(options), {role: getattr(options, role) for role in ROLES}
    frame = _read(options, [name for name in roles.values() if name])
    for choice in options.reference:
        _put_first(frame, choice)
    prepared = prepare(
        Request(options.formula, model, roles, _further_formulas(options)), frame, frame.index
    )
    penalty = Firth() if options.firth else None
    choices = {"method": METHOD_NAMES.get(options.method), "cov": options.cov, "penalty": penalty}
    return prepared, Regression(prepared, choices)


def _read(options: argparse.Namespace, named: list[str]) -> "pd.DataFrame":
    from jaxmle.cli.cells import to_frame
    from jaxmle.cli.files import read_cells
    from jaxmle.frames.formula import parse

    formula = parse(options.formula, (), further := _further_formulas(options))
    wanted = [*formula.left_names, *formula.names, *named]
    cells = read_cells(options.file, wanted, options.encoding, options.sheet)
    for note in cells.notes:
        warnings.warn(note, stacklevel=1)
    formula = parse(
        options.formula, [name for name in cells.header if name and name not in named], further
    )
    read = formula.columns(cells.header)
    used = list(dict.fromkeys([*read, *named]))
    identifiers = {options.subject, options.cluster} - set(read)
    frame = to_frame(cells, used, identifiers, formula.categorical, options.decimal)
    if options.order is not None:
        _put_in_order(
            frame, formula.left_names[0], [label.strip() for label in options.order.split(",")]
        )
    return frame


def _labels(column: "pd.Series") -> "pd.Series":
    return column.map(lambda v: v if isinstance(v, str) else f"{v:.15g}", na_action="ignore")


def _put_in_order(frame: "pd.DataFrame", name: str, order: list[str]) -> None:
    import pandas as pd

    labels = _labels(frame[name])
    if len(set(order)) < len(order) or not labels.dropna().isin(order).all():
        raise DataError(
            f"--order must list each label of {name} once: {sorted(labels.dropna().unique())[:20]}"
        )
    frame[name] = pd.Categorical(labels, order)


def _put_first(frame: "pd.DataFrame", choice: str) -> None:
    import pandas as pd

    name, _, level = choice.partition("=")
    if name not in frame:
        raise DataError(f"--reference needs COLUMN=LEVEL with one of {list(frame)}, not {choice!r}")
    labels = _labels(frame[name])
    levels = sorted(labels.dropna().unique())
    if level not in levels:
        raise DataError(f"{name} has no level {level!r}; its levels are {levels[:20]}")
    frame[name] = pd.Categorical(labels, sorted(levels, key=lambda other: other != level))


def _as_json(
    prepared: "Prepared", result: "Regression", options: argparse.Namespace
) -> dict[str, Any]:
    def finite(figures: dict[Any, Any]) -> dict[Any, Any]:
        return {key: float(v) if math.isfinite(v) else None for key, v in figures.items()}

    table = result.table(options.level, options.intervals)
    return {
        "version": JSON_VERSION,
        "formula": options.formula,
        "model": options.model,
        "link": getattr(result.model, "link", None),
        "modelled": prepared.modelled,
        "status": Status(result.fit.status).name,
        "converged": result.converged,
        "problems": result.problems,
        "nobs": result.nobs,
        "dropped_rows": prepared.dropped,
        "steps": int(result.fit.steps),
        **finite({"loglik": result.loglik, **result.goodness()._asdict()}),
        "level": options.level,
        "intervals": options.intervals,
        "parameters": {name: finite(row) for name, row in table.to_dict("index").items()},
    }
