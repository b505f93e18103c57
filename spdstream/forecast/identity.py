"""Signs that the units' ids do not stand for one unit each: two spellings of one, or one that many share."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from statistics import median

from spdstream.data.limits import quoted
from spdstream.forecast.survey import Doubt

_PLACEHOLDERS = {
    *("undefined", "null", "none", "nil", "nan", "na", "n/a", "unknown", "anonymous", "guest", "missing", "(not set)"),
    *("(none)", "[object object]", "-", "?", "00000000-0000-0000-0000-000000000000"),
}
_NOTICED = 0.005  # of the ids, or of the decisions
_GRAVE = 0.02
_MANY_UNITS = 30
_HEAVY_SHARE, _HEAVY_TIMES = 0.1, 20  # of the decisions, and times those of the median unit


def folded(unit: str) -> str:
    return unit.strip().lower()


def identity_doubts(decisions: Counter[str], paying: Iterable[str] = ()) -> list[Doubt]:
    """`decisions` are counted by id. The texts name no real unit, as they are logged and shown."""
    return [doubt for doubt in (_two_spellings({*decisions, *paying}), _shared_id(decisions)) if doubt]


def _two_spellings(ids: set[str]) -> Doubt | None:
    if len(set(map(folded, ids))) == len(ids):
        return None
    spellings = defaultdict(list)
    for unit in ids:
        spellings[folded(unit)].append(unit)
    # Short ids in mixed case meet by chance, but then hardly ever is one of them all in one case.
    twins = [same for same in spellings.values() if len(same) > 1 and any(map(_in_one_case, same))]
    if len(twins) <= _NOTICED * len(spellings):
        return None
    unsafe = len(twins) > _GRAVE * len(spellings)
    return Doubt(
        f"{len(twins):,} of {len(spellings):,} ids are also written in another case or with spaces around them, and "
        f"each spelling counts as a unit of its own{', so the lift is unsafe' * unsafe}; write each id in one way",
        unsafe,
    )


def _in_one_case(unit: str) -> bool:
    return unit in (unit.lower(), unit.upper()) or unit != unit.strip()


def _shared_id(decisions: Counter[str]) -> Doubt | None:
    if len(decisions) < _MANY_UNITS:
        return None
    usual, total = median(decisions.values()), decisions.total()
    for unit, size in decisions.most_common(len(_PLACEHOLDERS)):
        if folded(unit) in _PLACEHOLDERS and size > max(_NOTICED * total, 2 * usual):
            who = f"the id {quoted(unit)}, a placeholder,"
        elif size > max(_HEAVY_SHARE * total, _HEAVY_TIMES * usual):
            who = "one id, perhaps a placeholder,"
        else:
            continue
        unsafe = size > _GRAVE * total
        return Doubt(
            f"{who} holds {size / total:.0%} of the decisions, and all who share it count as one unit"
            f"{', so the lift is unsafe' * unsafe}; give each an id of its own, such as a session's, or leave them out",
            unsafe,
        )
    return None
