"""The money that belongs to no decision, and whether its loss falls on some actions more than on others."""

from typing import NamedTuple

import numpy as np

from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import DAY

_MOST_UNPLACED = 0.02
_NEAR = 2 * DAY
_LONGEST_HISTORY = 20 * 365 * DAY  # an earlier date, such as 1970-01-01, stands for a missing one
_BEYOND_CHANCE = 4.0  # standard errors
_LOST = "step IS NULL AND reward <> 0"


class Unplaced(NamedTuple):
    """The share of the money, by size, and its number of outcomes. `trouble` is about what is not a mere history."""

    share: float = 0.0
    outcomes: int = 0
    trouble: str | None = None
    by_action: str | None = None


def unplaced(reader: Reader, began: float, kept_from: float) -> Unplaced:
    """`began` is the time of the first decision. Outcomes before `kept_from` may be of decisions that were dropped."""
    sums = f"sum(abs(reward)), sum(abs(reward)) FILTER ({_LOST}), count(*) FILTER ({_LOST})"
    counts = f"time >= $began OR time < $began - {_LONGEST_HISTORY}"
    query = f"SELECT {counts}, {sums} FROM payments WHERE time >= $kept_from AND NOT in_void(time) GROUP BY ALL"
    found = np.zeros((2, 3))
    for is_judged, *numbers in reader.rows(query, began=began, kept_from=kept_from):
        found[int(is_judged)] = [number or 0 for number in numbers]
    size, lost, outcomes = found.sum(axis=0).tolist()
    if not outcomes:
        return Unplaced()
    # What units paid before the first decision of all is their history, unless they have paid nothing else.
    judged = found[1] if lost < (1 - _MOST_UNPLACED) * size else found.sum(axis=0)
    trouble = (
        f"{judged[1] / judged[0]:.0%} of the money, in {judged[2]:,.0f} outcomes, belongs to no decision: their unit "
        "or decision_id is unknown, or they are dated before their unit's first decision"
        if judged[1] > _MOST_UNPLACED * judged[0]
        else None
    )
    return Unplaced(lost / size, int(outcomes), trouble, _by_action(reader, kept_from) if trouble else None)


def _by_action(reader: Reader, kept_from: float) -> str | None:
    """A lost outcome is laid to the decision before it, or else to one soon after, as a slow clock would have it."""
    query = f"""
        WITH lost AS (SELECT unit_key, time FROM payments WHERE {_LOST} AND time >= $kept_from AND NOT in_void(time)),
        near AS (SELECT unit_key, time, action FROM steps WHERE unit_key IN (SELECT unit_key FROM lost)),
        laid AS (
            SELECT coalesce(before.action, CASE WHEN after.time < lost.time + {_NEAR} THEN after.action END) AS action
            FROM lost
            ASOF LEFT JOIN near AS before ON before.unit_key = lost.unit_key AND lost.time >= before.time
            ASOF LEFT JOIN near AS after ON after.unit_key = lost.unit_key AND lost.time < after.time
        )
        SELECT sum(is_lost)::DOUBLE AS lost, count(*)::DOUBLE AS outcomes FROM (
            SELECT action, 1 AS is_lost FROM laid UNION ALL SELECT action, 0 FROM payments WHERE reward <> 0
        ) WHERE action IS NOT NULL GROUP BY action"""
    found = reader.arrays(query, kept_from=kept_from)
    shares, pooled = found["lost"] / found["outcomes"], found["lost"].sum() / max(found["outcomes"].sum(), 1)
    errors = np.sqrt(pooled * (1 - pooled) * (1 / found["outcomes"] - 1 / max(found["outcomes"].sum(), 1)))
    if not (np.abs(shares - pooled) > np.maximum(_BEYOND_CHANCE * errors, _MOST_UNPLACED)).any():
        return None
    return (
        f"{shares.max():.0%} of one action's outcomes belong to no decision, and {shares.min():.0%} of another's, so "
        "the lift is unsafe; mend their times or their decision_id"
    )
