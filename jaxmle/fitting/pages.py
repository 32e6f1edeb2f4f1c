"""Results as aligned text, and as HTML for a notebook."""

import html
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Page:
    """Lines, a table whose first `labels` columns are words, and more lines."""

    above: list[str]
    rows: list[list[str]]
    below: list[str]
    labels: int = 1
    spaced: bool = True

    def __repr__(self) -> str:
        parts = ["\n".join(self.above), align(self.rows, self.labels), "\n".join(self.below)]
        return ("\n\n" if self.spaced else "\n").join(filter(None, parts))

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        above, below = ("<br>".join(map(html.escape, lines)) for lines in (self.above, self.below))
        table = row(self.rows[0], "th") + "".join(row(cells, "td") for cells in self.rows[1:])
        # The classes keep MathJax from reading a label's dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{above}</p><table>{table}</table><p>{below}</p></div>"
        )


def align(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """A text table whose first `labels` columns are set to the left and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )
