"""What a manager asks of a stretch of time: the money earned over the control, what was sent, and what worked."""

import math
from collections.abc import Sequence
from itertools import pairwise

import msgspec
import numpy as np

from spdstream.data.labels import label_text, logged_label
from spdstream.experiment.effects import Effect, effects
from spdstream.experiment.reading import PhaseReader
from spdstream.experiment.results import NOBODY_YET, Earned, Result
from spdstream.ledger.explaining import iso_time
from spdstream.ledger.reader import Keys, Reader
from spdstream.ledger.steps import Reckoning

_PLOTTED = 13


class Sent(msgspec.Struct, frozen=True):
    """`arm` is None for decisions from outside the experiment."""

    arm: str | None
    action: str
    decisions: int


class Report(msgspec.Struct, frozen=True):
    """`earned` covers the part of the stretch that lies in this phase. If it is None, `problem` says why.

    `running` is that total up to each of several times, and `earlier` holds the totals of earlier phases.
    """

    since: str | None
    until: str | None
    unit_name: str
    earned: Earned | None
    problem: str | None
    running: list[Earned]
    earlier: list[Earned]
    sent: list[Sent]
    effects: list[Effect]


def report(
    reading: PhaseReader, result: Result, reckoning: Reckoning, buckets: list[Keys], since: float, until: float
) -> Report:
    """`result` is the latest look at the experiment, and `reading` what it was read with."""
    reader, plan, phase = reading.reader, reading.plan, reading.phase
    running: Sequence[Earned | None] = []
    problem = result.why if result.verdict == "unsound" else None if phase.epochs else result.problem or NOBODY_YET
    if not problem:
        first, last = max(since, phase.epochs[0].start, phase.dated_from), min(until, result.until or -math.inf)
        ends = np.linspace(first, last, min(max(round((last - first) / (result.period or 1)), 1), _PLOTTED) + 1)
        ends[-1] -= 1e-6 * (last == until)
        running = reading.earnings(buckets, first, [end for _, end in pairwise(ends.tolist())]) if last >= first else []
        if not running or running[-1] is None:
            problem = result.problem or "too few units of this phase have earned anything in that time"
    paid_by = min(until, phase.now - reckoning.ripe_age + 1e-6)
    bounds = reader.rows("SELECT min(time), max(time) FROM steps")[0]
    return Report(
        since=None if bounds[0] is None else iso_time(max(since, bounds[0])),
        until=None if bounds[0] is None else iso_time(min(until, max(phase.now, since))),
        unit_name=plan.unit_name,
        earned=None if problem else running[-1],
        problem=problem,
        running=[] if problem else list(filter(None, running)),
        earlier=[one for one in plan.earlier if one.until > since and one.since < until],
        sent=_sent(reader, since, until),
        effects=effects(reader, reckoning, since, paid_by, plan.action_parts, plan.segments),
    )


def _sent(reader: Reader, since: float, until: float) -> list[Sent]:
    query = """
        SELECT arm, any_value(draw::JSON -> 'action'), count(*) AS decisions FROM steps
        WHERE kind = 'decision' AND NOT superseded AND time >= $since AND time < $until
        GROUP BY arm, action ORDER BY arm, decisions DESC, action"""
    return [
        Sent(arm, label_text(logged_label(msgspec.json.decode(action), "action")), count)
        for arm, action, count in reader.rows(query, since=since, until=until)
    ]
