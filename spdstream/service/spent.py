"""Reads from the ledger what each budget in money really spent."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.data.batch import Batch, join_batches
from spdstream.ledger import steps
from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import DAY
from spdstream.service.analysis import Findings

_PERIODS = 6  # that costs are learned from
_MOST_ROWS = 120_000


class MoneyBudget(NamedTuple):
    """The sum of a `metric` over all arms may be at most `limit` in any `per` seconds."""

    name: str
    metric: str
    limit: float
    per: float


class Spent(NamedTuple):
    """`rows` are recent steps, with the metric as their reward, an `age` in whole periods, and whether it `is_paid`.

    `decisions` is a period's number of them, and `is_extrapolated` until a whole period has passed. `by_default` is
    what a decision costs in the control. `latest` is what the last period cost in all.
    """

    budget: MoneyBudget
    rows: Batch
    age: np.ndarray
    is_paid: np.ndarray
    decisions: float
    by_default: float
    latest: float
    is_reported: bool
    is_extrapolated: bool


def measured(
    reader: Reader, budget: MoneyBudget, findings: Findings, decode: Callable[[pa.RecordBatch], tuple[Batch, int]]
) -> Spent | None:
    """None while no decision is old enough for its money to be known."""
    held, now = findings.overview, findings.watermark.now
    if now is None or held.last_decided is None or held.first_decided is None:
        return None
    paid_by = min(held.last_decided, now - findings.reckoning.money_age)
    since, end = paid_by - _PERIODS * budget.per, held.last_decided
    count = steps.count(reader, since, paid_by)
    if not count:
        return None
    reckoning, share = findings.reckoning._replace(look_ahead=None), min(_MOST_ROWS / count, 1.0)
    pieces = steps.transitions(reader, reckoning, since, end, share, 1e9, budget.metric)
    rows = join_batches([decode(piece)[0] for piece in pieces])
    # A job's time drifts, and a period must not hold the same weekday's job twice. A job comes after a silence.
    day, seen = min(DAY, budget.per / 7), end - held.first_decided
    is_job = not steps.count(reader, end - 7 * day / 8, end - day / 8)
    last_period, seen = end - budget.per + is_job * day / 2, (round(seen / DAY) + 1) * DAY if is_job else seen
    decisions = steps.count(reader, last_period, end) * max(budget.per / seen, 1.0)
    if is_job and seen > DAY:  # the latest may be only part of the way through its file
        before = steps.count(reader, last_period - day, end - day / 2)
        decisions = max(decisions, before * max(budget.per / (seen - DAY), 1.0))
    cost = f"(SELECT step, fsum(metrics['{budget.metric}']) AS cost FROM payments WHERE decided > $since GROUP BY step)"
    fading = 2 * budget.per
    weight = "CASE WHEN time <= $paid_by THEN exp((time - $paid_by) / $fading) END"
    by_default, by_the_old_rule, latest, mean = reader.rows(
        f"""SELECT avg(coalesce(paid.cost, 0)) FILTER (arm = 'control' AND time <= $paid_by),
            avg(coalesce(paid.cost, 0)) FILTER (arm IS NULL AND time <= $paid_by),
            coalesce(fsum(paid.cost) FILTER (time > $last_period), 0),
            fsum(coalesce(paid.cost, 0) * {weight}) / fsum({weight})
        FROM steps LEFT JOIN {cost} AS paid ON step = id WHERE kind = 'decision' AND time > $since""",
        since=since,
        paid_by=paid_by,
        last_period=last_period,
        fading=fading,
    )[0]
    usual = by_default if by_default is not None else by_the_old_rule or 0.0
    time = rows.time if rows.time is not None else np.zeros(len(rows))
    is_paid = time <= paid_by
    weights = np.exp((time.clip(max=paid_by) - paid_by) / fading) * is_paid
    if share < 1 and mean * (drawn := weights @ rows.reward) > 0:  # a sample may hold few redemptions
        rows = replace(rows, reward=rows.reward * mean * weights.sum() / drawn)
    age = (time.max(initial=-np.inf) - time + is_job * day / 2) // budget.per
    is_reported = budget.metric in held.metrics
    return Spent(budget, rows, age, is_paid, decisions, usual, latest, is_reported, seen < budget.per)
