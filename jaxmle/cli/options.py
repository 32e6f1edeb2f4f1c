"""The command's options, and the model that they name."""

import argparse
import re
from pathlib import Path

from jaxmle.cli.models import FAMILIES, WRAPPERS, chosen_family, layers_named
from jaxmle.fitting.covariances.choice import COVARIANCES
from jaxmle.fitting.plan import METHODS
from jaxmle.mixed.exchangeable import WORKING_CORRELATIONS
from jaxmle.mixed.random_intercept import RandomIntercept
from jaxmle.solvers.gauss_newton import GaussNewton, LevenbergMarquardt
from jaxmle.spec.family import Family
from jaxmle.spec.links import LINKS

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
    "by": "groups that each get a fit of their own",
}


def make_parser() -> argparse.ArgumentParser:
    """The parser of `jaxmle fit`."""
    parser = argparse.ArgumentParser(prog="jaxmle", description="Maximum-likelihood estimation.")
    fit = parser.add_subparsers(required=True, dest="command").add_parser(
        "fit",
        help="fit a formula to a table",
        epilog="Exit status: 0 with an estimate, 1 with no usable estimate, 2 for a mistake "
        "in the input.",
    )
    fit.add_argument(
        "file",
        type=Path,
        help="CSV or other delimited text, xlsx, Parquet or Stata, of at most 250 MB, "
        "and perhaps gzipped; - is standard input",
    )
    fit.add_argument("formula", help='such as "y ~ x + (1 | id)"; it can run Python')
    fit.add_argument(
        "--model",
        type=lambda text: "".join(layers_named(text)),
        default="binomial",
        help=f"one of {', '.join(FAMILIES)}; before it, any of {', '.join(WRAPPERS)}, as in "
        "zero-inflated-poisson",
    )
    for side in ("lower", "upper"):
        fit.add_argument(
            f"--{side}", help=f"a truncated model's {side} bound: a number or a column"
        )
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
        help="for a model of probabilities; by default logit",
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
    fit.add_argument("--cov", choices=COVARIANCES)
    fit.add_argument("--working", choices=WORKING_CORRELATIONS, help="GEE, within --cluster")
    fit.add_argument(
        "--reml",
        action=argparse.BooleanOptionalAction,
        help="fit a normal model by REML, or by maximum likelihood with z; by default as R does",
    )
    fit.add_argument("--firth", action="store_true", help="use Firth's penalty")
    fit.add_argument("--intervals", choices=["wald", "profile"], default="wald")
    fit.add_argument("--level", type=float, default=0.95, help="the intervals' confidence level")
    fit.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    fit.add_argument("--encoding", help="the file's encoding, such as cp1250")
    fit.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    fit.add_argument("--sheet", help="the name of a workbook's sheet")
    fit.add_argument(
        "--missing",
        action="append",
        metavar="MARKS",
        help="what marks a missing value besides an empty cell, with commas between; "
        "it replaces NA, N/A, #N/A, NaN, null and a full stop",
    )
    fit.add_argument(
        "--all-rows", action="store_true", help="fit even a row that looks like a total"
    )
    fit.add_argument("--nodes", type=int, help="the quadrature nodes of a random intercept")
    fit.add_argument(
        "--no-cache",
        action="store_true",
        help="keep no compiled programs in the user's cache folder",
    )
    return parser


def _folded(text: str) -> str:
    return text.lower().replace("-", "").replace("_", "")


def _method_name(text: str) -> str:
    return "fisherscoring" if _folded(text) in ("scoring", "fisher", "irls") else _folded(text)


def chosen_model(options: argparse.Namespace) -> Family:
    """The family that the options name."""
    family = chosen_family(options)
    return family if options.nodes is None else RandomIntercept(family, options.nodes)


def further_formulas(options: argparse.Namespace) -> dict[str, str]:
    """The terms of each further parameter that has some."""
    pairs = [re.split("[=~]", text, maxsplit=1) for text in options.formulas]
    if wrong := [pair[0] for pair in pairs if len(pair) < 2]:
        raise ValueError(f"--formula needs PARAMETER=TERMS, not {wrong[0]!r}")
    return {name.strip(): terms for name, terms in pairs}
