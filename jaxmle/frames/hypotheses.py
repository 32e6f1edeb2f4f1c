"""Read a linear hypothesis written with the names of parameters or of terms."""

import re
from collections.abc import Sequence

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints


def read_hypothesis(
    text: str | Sequence[str], names: list[str], terms: dict[str, list[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """C and d. Parts are joined by commas, and a term's name sets all its coefficients to 0."""
    text = text if isinstance(text, str) else ", ".join(text)
    # Names may hold any characters, so swap them for plain ones before anything is parsed.
    known = sorted({*names, *terms}, key=len, reverse=True)
    pattern = r"(?<![\w.])`?(" + "|".join(map(re.escape, known)) + r")`?(?![\w.\[])"
    plain = re.sub(pattern, lambda match: f"_{known.index(match[1])}_", text)
    stand_ins = [f"_{known.index(name)}_" for name in names]
    rows, targets = [], []
    for part in plain.split(","):
        alone = re.fullmatch(r"\s*_(\d+)_\s*(=\s*0\s*)?", part)
        try:
            if alone and (term := known[int(alone[1])]) in terms:
                matrix, target = np.eye(len(names))[terms[term]], np.zeros(len(terms[term]))
            else:
                decimal = re.sub(
                    r"(?<!\w)[\d.]+[eE][-+]?\d+",
                    lambda m: np.format_float_positional(float(m[0]), trim="0"),
                    part,
                )
                parsed = LinearConstraints.from_spec(
                    decimal.strip() or "=", variable_names=stand_ins
                )
                matrix, target = parsed.constraint_matrix, parsed.constraint_values
        except (FormulaicError, KeyError, RuntimeError, SyntaxError, ValueError, ZeroDivisionError):
            raise ValueError(
                f"cannot read {text!r} as linear equations in {names}, or as one of {list(terms)}"
            ) from None
        rows.append(matrix)
        targets.append(target)
    return np.vstack(rows), np.concatenate(targets)
