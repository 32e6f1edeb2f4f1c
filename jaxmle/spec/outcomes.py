"""What a family's y stands for."""

from typing import NamedTuple


class OutcomeKind(NamedTuple):
    """A family names one of the `OUTCOMES`, and the library asks this record about it.

    Attributes:
        has_trials: Whether y counts the ones among `trials` draws from a support of 0 and 1.
        has_classes: Whether y is the code of a class, which has no size.
        has_ends: Whether y is the two ends of an interval.
        has_organs: Whether a row is a person with two organs.
        has_each_organ: Whether y keeps those two apart.
    """

    has_trials: bool = False
    has_classes: bool = False
    has_ends: bool = False
    has_organs: bool = False
    has_each_organ: bool = False

    @property
    def is_number(self) -> bool:
        """Whether y is one number, as it was observed."""
        return not any(self)


OUTCOMES = {
    "number": OutcomeKind(),
    "successes": OutcomeKind(has_trials=True),
    "classes": OutcomeKind(has_classes=True),
    "organ count": OutcomeKind(has_organs=True),
    "organ pair": OutcomeKind(has_organs=True, has_each_organ=True),
    "interval": OutcomeKind(has_ends=True),
}
