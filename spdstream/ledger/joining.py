"""The join, as SQL: which decision each outcome belongs to, and which decision follows which.

An outcome belongs to the decision that it names, or else to its unit's latest. A decision with no next one is an ending
until its unit comes back. Nothing depends on the order in which records arrived.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.ledger.engine import Keys
from spdstream.ledger.reader import Reader, within
from spdstream.ledger.ripeness import Payments, Returns
from spdstream.ledger.schema import DAY

_BATCH_ROWS = 50_000

# `placed` gives each record the time `booked` at which it counts. An order that is dated by its day alone, on the day
# of its unit's first decision, is taken to have followed that decision. A refused decision that was mended and sent
# again gives way to its mended self.
PLACED = f"""
    named AS (
        SELECT unit_key, decision_id, min(time) AS time, count(*) FILTER (kind = 'decision') > 1 AS conflict,
            bool_or(kind = 'decision') AS was_accepted
        FROM chosen WHERE decides AND decision_id IS NOT NULL GROUP BY ALL
    ),
    firsts AS (SELECT unit_key, min(time) AS time FROM chosen WHERE decides GROUP BY ALL),
    placed AS (
        SELECT chosen.*, firsts.time AS first_decided, coalesce(named.conflict, false) AS conflict,
            named.time IS NOT NULL AS is_named,
            CASE
                WHEN decides THEN chosen.time
                WHEN named.time IS NOT NULL THEN named.time
                WHEN chosen.time % {DAY} = 0 AND firsts.time - chosen.time BETWEEN 0 AND {DAY - 1} THEN firsts.time
                ELSE chosen.time
            END AS booked
        FROM chosen LEFT JOIN named USING (unit_key, decision_id) LEFT JOIN firsts USING (unit_key)
        WHERE NOT (kind = 'refused' AND coalesce(was_accepted, false))
    )"""

# `step` numbers each unit's decisions from 1, and gives an outcome the number of its own. Decisions of one moment go
# by their ids, and each is followed by the outcomes that name it. A decision from before the ledger has no id, so a
# name that is not found may be its own.
_NUMBERED = """
    numbered AS (
        SELECT *, count(CASE WHEN decides THEN 1 END) OVER so_far AS step,
            max(CASE WHEN decides THEN time END) OVER so_far AS decided,
            decides OR is_named OR decision_id IS NULL
                OR coalesce(max(CASE WHEN decides AND unit IS NULL THEN time END) OVER so_far = decided, false) AS fits
        FROM (SELECT *, CASE WHEN decides OR is_named THEN coalesce(decision_id, '') END AS tie FROM placed)
        WINDOW so_far AS (
            PARTITION BY unit_key ORDER BY booked, length(tie) NULLS LAST, tie, decides DESC, time, action
            ROWS UNBOUNDED PRECEDING
        )
    )"""


class Rules(NamedTuple):
    """What the join depends on, in seconds. A void reaches back by the ages, over the decisions that it cuts short."""

    look_ahead: float | None = None
    expiry: float | None = None
    ripe_age: float = 0.0
    money_age: float = 0.0
    one_step: bool = False


class Tally(NamedTuple):
    """Of an action's decisions: how many, how many had a next one, their rewards, those rewards' sizes, and costs."""

    decisions: float = 0.0
    returns: float = 0.0
    reward: float = 0.0
    size: float = 0.0
    cost: float = 0.0


Tallies = dict[str, Tally]


class Money(NamedTuple):
    """By size: all outcomes since the first decision, and those that belong to no decision, with their number."""

    size: float = 0.0
    unplaced: float = 0.0
    unplaced_outcomes: int = 0


class Totals(NamedTuple):
    """`learnable` is of the decisions up to a time, and `ripening` counts the later ones."""

    learnable: Tallies
    ripening: int
    conflicts: int
    money: Money


def steps(columns: tuple[str, ...] = (), outcomes: str = "", units: str = "true") -> str:
    """A WITH clause whose table `steps` has a row for each decision of the units from $low to $high.

    It has the decision's own `columns`, and any further aggregates of its `outcomes`.
    """
    own = "".join(f"max({name}) FILTER (decides) AS {name}, " for name in columns)
    return f"""
    WITH chosen AS NOT MATERIALIZED (SELECT * FROM records WHERE unit_key BETWEEN $low AND $high AND {units}),
    {PLACED}, {_NUMBERED},
    steps AS (
        SELECT unit_key, step, max(decided) AS time, {own} {outcomes}
            max(action) AS action, max(cost) AS cost, bool_or(conflict) AS conflict,
            bool_or(kind = 'refused') AS refused,
            lead(bool_or(kind = 'refused')) OVER (PARTITION BY unit_key ORDER BY step) AS next_refused,
            coalesce(sum(reward), 0) AS reward, coalesce(bool_or(done), false) AS done,
            coalesce(bool_or(in_void(time)) FILTER (NOT decides), false) AS reward_unknown,
            lead(max(decided)) OVER (PARTITION BY unit_key ORDER BY step) - max(decided) AS gap
        FROM numbered WHERE step > 0 AND fits GROUP BY unit_key, step
    )"""


def transitions(reader: Reader, rules: Rules, after: float, until: float, keys: Keys) -> Iterator[pa.RecordBatch]:
    """The decisions made in that stretch, by time. `discounted` is their reward with each outcome at its own time."""
    touched = "unit_key IN (SELECT unit_key FROM records WHERE decides AND time > $after AND time <= $until)"
    discounted = "coalesce(sum(reward * exp(-greatest(time - decided, 0) / $look_ahead)), 0) AS discounted,"
    query = f"""
        {steps(("state", "draw"), discounted, touched if after > -math.inf else "true")}
        SELECT unit_key, time, state, action, draw, cost, reward, discounted, gap, {_ends(rules)} AS done, next_state
        FROM (SELECT *, lead(state) OVER (PARTITION BY unit_key ORDER BY step) AS next_state FROM steps)
        WHERE time > $after AND time <= $until AND {_usable(reader, rules)}
        ORDER BY time, unit_key, step"""
    stretch = {"after": after, "until": until, "look_ahead": rules.look_ahead or math.inf}
    return reader.batches(query, _BATCH_ROWS, **stretch, **keys._asdict())


def tallies_of(rows: pa.RecordBatch) -> Tallies:
    """Of rows that `transitions` gave."""
    actions = rows["action"].dictionary_encode()
    done, reward, cost = (rows[name].to_numpy(zero_copy_only=False) for name in ("done", "reward", "cost"))
    columns = (np.ones(len(rows)), ~done, reward, np.abs(reward), cost)
    sums = np.column_stack([np.bincount(actions.indices.to_numpy(), column) for column in columns])
    return dict(zip(actions.dictionary.to_pylist(), map(Tally._make, sums.tolist()), strict=True))


def added(one: Tallies, other: Tallies) -> Tallies:
    return {
        name: Tally._make(np.add(one.get(name, Tally()), other.get(name, Tally())).tolist()) for name in one | other
    }


def totals(reader: Reader, rules: Rules, until: float, buckets: list[Keys], began: float) -> Totals:
    """`began` is the time of the ledger's first decision."""
    usable = _usable(reader, rules)
    learnable = f"FILTER (time <= $until AND {usable})"
    # What a unit paid well before its first decision is its history, and is no decision's to have.
    counted = f"NOT decides AND NOT in_void(time) AND time >= $began AND coalesce(time > first_decided - {DAY}, true)"
    query = f"""
        {steps()}
        SELECT action, count(*) {learnable}, sum((NOT {_ends(rules)})::INT) {learnable}, sum(reward) {learnable},
            sum(abs(reward)) {learnable}, sum(cost) {learnable},
            count(*) FILTER (time > $until AND {usable}), count(*) FILTER (conflict)
        FROM steps GROUP BY action
        UNION ALL
        SELECT NULL, sum(abs(reward)), sum(abs(reward)) FILTER (step = 0 OR NOT fits),
            count(*) FILTER (reward <> 0 AND (step = 0 OR NOT fits)), 0, 0, 0, 0
        FROM numbered WHERE {counted}"""
    by_action: Tallies = {}
    counts, money = np.zeros(2, np.int64), np.zeros(3)
    for keys in buckets:
        for action, *sums in reader.rows(query, until=until, began=began, **keys._asdict()):
            numbers = [float(number or 0) for number in sums]
            if action is None:
                money += numbers[:3]
            else:
                by_action, counts = added(by_action, {action: Tally(*numbers[:5])}), counts + sums[5:]
    return Totals(by_action, int(counts[0]), int(counts[1]), Money(float(money[0]), float(money[1]), int(money[2])))


class Survey(NamedTuple):
    """`named` says which payments name their decision, and `action` numbers the actions of `returns`."""

    returns: Returns
    action: np.ndarray
    payments: Payments
    named: np.ndarray


def survey(reader: Reader, now: float, keys: Keys, one_step: bool) -> Survey:
    query = f"""
        {steps()}
        SELECT true AS decides, $now - time AS age, gap, done, 0::DOUBLE AS size, hash(action) AS action, false AS named
        FROM steps WHERE time <= $now AND NOT in_void(time)
        UNION ALL
        SELECT false, time - decided, NULL, false, abs(paid.reward), hash(steps.action), is_named
        FROM (SELECT unit_key, step, time, decided, reward, is_named FROM numbered WHERE NOT decides AND fits) AS paid
        JOIN (SELECT unit_key, step, action FROM steps) AS steps USING (unit_key, step)
        WHERE time <= $now AND NOT in_void(time)"""
    found: dict[str, Any] = reader.arrays(query, now=now, **keys._asdict())
    decides, age, action = found["decides"], found["age"], np.unique(found["action"], return_inverse=True)[1]
    gap = np.where(found["gap"] <= age, found["gap"], np.nan)  # a return after `now` has not happened yet
    returns = Returns(age[decides], gap[decides], found["done"][decides] | one_step)
    payments = Payments(age[~decides], found["size"][~decides], action[~decides])
    return Survey(returns, action[decides], payments, found["named"][~decides])


def _ends(rules: Rules) -> str:
    return f"(done OR gap IS NULL{f' OR gap > {rules.expiry:.17e}' if rules.expiry else ''})"


def _usable(reader: Reader, rules: Rules) -> str:
    """A void takes every decision whose step might reach into it, since taking only those that did would be biased."""
    reach = [(void.since - (rules.money_age if void.only else rules.ripe_age), void.until) for void in reader.voids]
    wholly = [(void.since, void.until) for void in reader.voids if not void.only]
    next_is_void = f"coalesce({within('time + gap', wholly)}, false)"
    unreadable = "refused" if rules.one_step else f"refused OR NOT {_ends(rules)} AND next_refused"
    return f"NOT (conflict OR reward_unknown OR {within('time', reach)} OR {next_is_void} OR {unreadable})"
