"""Published data sets, each as a new pandas data frame."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["chlorine", "cornfield", "iran_blindness", "otitis"]


def _frame(*arguments: object, **options: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(*arguments, **options)


def cornfield() -> "pd.DataFrame":
    """Coronary heart disease by systolic blood pressure in Framingham (Cornfield 1962).

    One row a pressure group: `pressure`, the number with `disease`, and the `total`.
    """
    return _frame(
        {
            "pressure": [111.5, 121.5, 131.5, 141.5, 151.5, 161.5, 176.5, 191.5],
            "disease": [3, 17, 12, 16, 12, 8, 16, 8],
            "total": [156, 252, 284, 271, 139, 85, 99, 43],
        }
    )


def iran_blindness() -> "pd.DataFrame":
    """Blindness by age in Iran (Rajavi et al. 2011).

    One row an age group: its middle `age`, and the people blind in `none`, `one` or `both` eyes.
    """
    return _frame(
        {
            "age": [52, 57, 62, 67, 72, 77, 82],
            "none": [964, 541, 469, 257, 242, 127, 104],
            "one": [23, 17, 18, 16, 32, 30, 29],
            "both": [2, 8, 4, 5, 3, 9, 10],
        }
    )


def otitis() -> "pd.DataFrame":
    """Ears clear of otitis media after 14 days of an antibiotic (Mandel et al. 1982).

    One row an affected ear: `child`, `drug`, `age` and `clear`. The source gives counts, so the
    children's numbers are arbitrary. The reference levels are cefaclor and under 2.
    """
    import pandas as pd

    drugs, ages = ["cefaclor", "amoxicillin"], ["under 2", "2 to 5", "6 and over"]
    patterns = [(0, 0), (1, 0), (1, 1), (0,), (1,)]
    children = [
        [(8, 2, 8, 9, 4), (6, 6, 10, 7, 23), (0, 1, 3, 8, 11)],
        [(11, 2, 2, 10, 2), (3, 1, 5, 22, 14), (1, 0, 6, 7, 11)],
    ]
    people = [
        (drug, age, ears)
        for drug, by_age in zip(drugs, children, strict=True)
        for age, counts in zip(ages, by_age, strict=True)
        for ears, count in zip(patterns, counts, strict=True)
        for _ in range(count)
    ]
    rows = [(i, drug, age, ear) for i, (drug, age, ears) in enumerate(people, 1) for ear in ears]
    frame = _frame(rows, columns=["child", "drug", "age", "clear"])
    return frame.astype({"drug": pd.CategoricalDtype(drugs), "age": pd.CategoricalDtype(ages)})


def chlorine() -> "pd.DataFrame":
    """The fraction of available `chlorine` in a product after some `weeks` (Draper and Smith)."""
    percent = {
        8: (49, 49),
        10: (48, 47, 48, 47),
        12: (46, 46, 45, 43),
        14: (45, 43, 43),
        16: (44, 43, 43),
        18: (46, 45),
        20: (42, 42, 43),
        22: (41, 41, 40),
        24: (42, 40, 40),
        26: (41, 40, 41),
        28: (41, 40),
        30: (40, 40, 38),
        32: (41, 40),
        34: (40,),
        36: (41, 38),
        38: (40, 40),
        40: (39,),
        42: (39,),
    }
    rows = [(weeks, value / 100) for weeks, values in percent.items() for value in values]
    return _frame(rows, columns=["weeks", "chlorine"])
