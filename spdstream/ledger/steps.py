"""Reads the joined tables as steps to learn from. A decision with no next one is an ending until its unit returns."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.ledger.joining import ORDER
from spdstream.ledger.overview import Stretches
from spdstream.ledger.reader import Reader, within
from spdstream.ledger.ripeness import Payments, Returns

_SLICE_ROWS = 500_000
_PIECE_BYTES = 16 << 20
_ROW_BYTES = 200  # beside its states
_IDS = 2**60


class Reckoning(NamedTuple):
    """How steps are counted, in seconds. Time stands still while the business is `closed`.

    A void reaches back by the ages, over the decisions that it cuts short.
    """

    look_ahead: float | None = None
    expiry: float | None = None
    ripe_age: float = 0.0
    money_age: float = 0.0
    one_step: bool = False
    closed: Stretches = ()

    def between(self, start: str, end: str) -> str:
        """SQL for the time that the business was open."""
        pauses = (f" - greatest(least({end}, {b:.17e}) - greatest({start}, {a:.17e}), 0)" for a, b in self.closed)
        return f"({end} - {start}{''.join(pauses)})"

    @property
    def gap(self) -> str:
        return f"(CASE WHEN next_id IS NOT NULL THEN {self.between('time', 'next_time')} END)"

    @property
    def ends(self) -> str:
        return f"(done OR next_id IS NULL{f' OR {self.gap} > {self.expiry:.17e}' if self.expiry else ''})"

    def learnable(self, reader: Reader) -> str:
        """A void takes every decision whose step might reach into it, as taking only those that did would be biased."""
        voids = reader.voids
        reach = [(void.since - (self.money_age if void.only else self.ripe_age), void.until) for void in voids]
        next_is_void = within("next_time", [(void.since, void.until) for void in voids if not void.only])
        next_is_unread = "false" if self.one_step else f"next_refused AND NOT {self.ends}"
        faults = ["conflict", unknown_reward(reader), within("time", reach), next_is_void, next_is_unread]
        return f"(kind = 'decision' AND NOT ({' OR '.join(faults)}))"


class ActionTotals(NamedTuple):
    """Of an action's decisions: how many, how many had a next one, their rewards, those rewards' sizes, and costs."""

    decisions: float = 0.0
    returns: float = 0.0
    reward: float = 0.0
    size: float = 0.0
    cost: float = 0.0


Tallies = dict[str, ActionTotals]


class LedgerSurvey(NamedTuple):
    """`named` says which payments name their decision, and `action` numbers the actions of `returns`."""

    returns: Returns
    action: np.ndarray
    payments: Payments
    named: np.ndarray


def unknown_reward(reader: Reader) -> str:
    return "id IN (SELECT step FROM payments WHERE in_void(time) AND step IS NOT NULL)" if reader.voids else "false"


def transitions(
    reader: Reader,
    reckoning: Reckoning,
    after: float,
    until: float,
    share: float = 1.0,
    run: float = 1.0,
    metric: str | None = None,
) -> Iterator[pa.RecordBatch]:
    """The decisions made in that stretch, by time. `discounted` is their reward with each outcome at its own time.

    `known` is the part that had come by the unit's next decision. Only a live decision shows what had arrived by then.

    A `share` is drawn by unit, in runs of `run` seconds. With a `metric`, `discounted` is its sum, plus the cost.
    """
    drawn = f"hash(hash(unit_key), floor(time / {run:.17e})) / 2 ** 64 < {share:.17e}" if share < 1 else "true"
    delay = f"greatest({reckoning.between('decided', 'time')}, 0)"
    own = f"unit_key, action, cost, reward, {reckoning.gap} AS gap, {reckoning.ends} AS done"
    paid = f"fsum(reward * exp(-{delay} / '{reckoning.look_ahead or math.inf}'::DOUBLE)) AS discounted"
    if metric:  # its name is letters, digits and underscores
        paid = f"fsum(metrics['{metric}']) AS discounted"
    paid += ", list((time, arrived, reward)) AS payments"
    in_time = "lambda one: one[1] < next_time AND (next_arm IS NULL OR one[2] <= next_arrived)"
    known = f"coalesce(list_sum(list_transform(list_filter(payments, {in_time}), lambda one: one[3])), 0) AS known"
    columns = "unit_key, time, state, action, draw, cost, reward, gap, done, coalesce(discounted, 0)"
    columns += f"{' + cost' * bool(metric)} AS discounted"
    chosen = f"{reckoning.learnable(reader)} AND {drawn}"
    for piece in in_order(reader, after, until, chosen, own, paid, _ROW_BYTES, with_next=not reckoning.one_step):
        yield from reader.table(f"SELECT {columns}, {known}, next_state FROM {piece}").combine_chunks().to_batches()


def in_order(
    reader: Reader, after: float, until: float, chosen: str, own: str, paid: str, row_bytes: int, with_next: bool
) -> Iterator[str]:
    """SQL for each piece of the `chosen` steps, of a bounded size. Run it before taking the next.

    A piece has the steps' `own` columns, aggregates of what each was `paid`, and its states. Those may be large, so
    they are fetched only once all sorting is done.
    """
    for low, high in pairwise(_slices(reader, after, until)):
        reader.run(
            f"""CREATE OR REPLACE TEMP TABLE chosen AS
            SELECT id, next_id, time, next_time, {own}, paid.*, row_number() OVER so_far AS place,
                sum(size + next_size + {row_bytes}) OVER so_far // {_PIECE_BYTES} AS piece
            FROM steps LEFT JOIN (
                SELECT step, {paid} FROM payments WHERE decided > $low AND decided <= $high GROUP BY step
            ) AS paid ON step = id
            WHERE time > $low AND time <= $high AND {chosen}
            WINDOW so_far AS (ORDER BY time, unit, unit_key, {ORDER} ROWS UNBOUNDED PRECEDING) ORDER BY place""",
            low=low,
            high=high,
        )
        times = "min(time), max(time), max(CASE WHEN next_id IS NULL THEN time ELSE next_time END)"
        for piece, first, last, latest in reader.rows(f"SELECT piece, {times} FROM chosen GROUP BY 1 ORDER BY 1"):
            rows = f"FROM chosen WHERE piece = {piece}"
            yield f"""(FROM chosen WHERE piece = {piece}) AS chosen
                JOIN (
                    SELECT id, state, draw FROM steps
                    WHERE time BETWEEN {first:.17e} AND {last:.17e} AND id IN (SELECT id {rows})
                ) USING (id)
                LEFT JOIN (
                    SELECT id AS next_id, state AS next_state, arm AS next_arm, arrived AS next_arrived FROM steps
                    WHERE {with_next} AND time BETWEEN {first:.17e} AND {latest:.17e} AND id IN (SELECT next_id {rows})
                ) USING (next_id)
                ORDER BY place"""


def count(reader: Reader, after: float, until: float) -> int:
    query = "SELECT count(*) FROM steps WHERE time > $after AND time <= $until AND kind = 'decision'"
    return reader.value(f"{query} AND NOT in_void(time)", after=after, until=until)


def tallies(reader: Reader, reckoning: Reckoning, until: float) -> Tallies:
    query = f"""
        SELECT action, count(*), count(*) FILTER (NOT {reckoning.ends}), fsum(reward), fsum(abs(reward)), fsum(cost)
        FROM steps WHERE time <= $until AND {reckoning.learnable(reader)} GROUP BY action"""
    return {action: ActionTotals(*map(float, sums)) for action, *sums in reader.rows(query, until=until)}


def tallies_of(rows: pa.RecordBatch) -> Tallies:
    """Of rows that `transitions` gave."""
    actions = rows["action"].dictionary_encode()
    done, reward, cost = (rows[name].to_numpy(zero_copy_only=False) for name in ("done", "reward", "cost"))
    columns = (np.ones(len(rows)), ~done, reward, np.abs(reward), cost)
    sums = np.column_stack([np.bincount(actions.indices.to_numpy(), column) for column in columns])
    return dict(zip(actions.dictionary.to_pylist(), map(ActionTotals._make, sums.tolist()), strict=True))


def added(one: Tallies, other: Tallies) -> Tallies:
    return {
        name: ActionTotals._make(np.add(one.get(name, ActionTotals()), other.get(name, ActionTotals())).tolist())
        for name in one | other
    }


def survey(reader: Reader, reckoning: Reckoning, now: float, decisions: float, outcomes: float) -> LedgerSurvey:
    """Of these shares of the decisions and of the outcomes."""
    real = "time <= $now AND NOT in_void(time) AND id < $ids ORDER BY id"
    steps: dict[str, Any] = reader.arrays(
        f"""SELECT {reckoning.between("time", "$now")} AS age, done, hash(action) AS action,
            CASE WHEN next_time <= $now THEN {reckoning.gap} END AS gap
        FROM steps WHERE kind = 'decision' AND {real}""",
        now=now,
        ids=int(min(decisions, 1) * _IDS),
    )
    paid: dict[str, Any] = reader.arrays(
        f"""SELECT time - decided AS delay, abs(reward) AS size, hash(action) AS action, is_named
        FROM payments WHERE step IS NOT NULL AND {real}""",
        now=now,
        ids=int(min(outcomes, 1) * _IDS),
    )
    action, paid_for = (np.unique(rows["action"], return_inverse=True)[1] for rows in (steps, paid))
    returns = Returns(steps["age"], steps["gap"], steps["done"] | reckoning.one_step)
    return LedgerSurvey(returns, action, Payments(paid["delay"], paid["size"], paid_for), paid["is_named"])


def _slices(reader: Reader, after: float, until: float) -> list[float]:
    """Their bounds. Each has about as many steps as can be sorted in memory."""
    query = f"""
        SELECT max(latest) FROM (
            SELECT max(time) AS latest, sum(count(*)) OVER (ORDER BY floor(time / 600)) // {_SLICE_ROWS} AS slice
            FROM steps WHERE time > $after AND time <= $until GROUP BY floor(time / 600)
        ) GROUP BY slice ORDER BY slice"""
    return [after, *(latest for (latest,) in reader.rows(query, after=after, until=until))]
