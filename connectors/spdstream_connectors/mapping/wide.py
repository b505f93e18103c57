"""Tables with one row for each unit, whose columns are numbered by stage, such as A1, O2, A2, Y."""

import re
from collections.abc import Sequence

_NUMBERED = re.compile(r"(.*?[^\d\W_])[_. ]?(\d{1,2})")
_STAGE_FIRST = re.compile(r"(?:stage|phase|step|wave|visit|round|t)[_. ]?(\d{1,2})[_. ](.+)", re.IGNORECASE)
_ORDINALS = {"first": 1, "second": 2, "third": 3, "fourth": 4, "1st": 1, "2nd": 2, "3rd": 3, "4th": 4}
_ORDINAL_FIRST = re.compile(rf"({'|'.join(_ORDINALS)})[_. ](.+)", re.IGNORECASE)


def staged(name: str) -> tuple[str, int] | None:
    """A column's stem and its number.

    >>> staged("A1"), staged("stage2_dose"), staged("Second offer"), staged("Y")
    (('a', 1), ('dose', 2), ('offer', 2), None)
    """
    if found := _ORDINAL_FIRST.fullmatch(name):
        return found[2].casefold(), _ORDINALS[found[1].casefold()]
    if found := _STAGE_FIRST.fullmatch(name):
        return found[2].casefold(), int(found[1])
    found = _NUMBERED.fullmatch(name)
    return (found[1].casefold(), int(found[2])) if found else None


def stages_of(action: str, columns: Sequence[str]) -> dict[int, str]:
    """By number, the columns that have the same stem as this one."""
    stem = (staged(action) or ("", 0))[0]
    return dict(sorted((own[1], name) for name in columns if (own := staged(name)) and own[0] == stem))


def later_fields(actions: Sequence[str], state: Sequence[str], columns: Sequence[str]) -> tuple[list[str], list[str]]:
    """The fields of the state that surely come after the first of the actions, and those that only may.

    The first lie among the stages' columns. The others are numbered as a later stage, but so may a vector's be.
    """
    numbered = sorted((own[1], name) for name in actions if (own := staged(name)))
    stages = stages_of(numbered[0][1], columns) if numbered else {}
    if len(stages) < 2:
        return [], []
    (first, name), places = numbered[0], [columns.index(column) for column in stages.values()]
    between = columns[columns.index(name) + 1 : max(places) + 1] if places == sorted(places) else []
    later = [field for field in state if (own := staged(field)) and own[1] > first]
    sure = [field for field in state if field in between]
    return sure, [field for field in later if field not in sure and stages_of(field, columns).keys() <= stages.keys()]
