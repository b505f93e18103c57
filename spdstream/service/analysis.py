"""One pass over the ledger: what time it is, what is ripe, what the experiment shows, and what looks wrong."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spdstream.experiment.reading import PhaseReader
from spdstream.experiment.views import Phase
from spdstream.ledger import joining
from spdstream.ledger.engine import Engine
from spdstream.ledger.explaining import iso_time
from spdstream.ledger.fenced import fence_warning
from spdstream.ledger.fields import field_trouble
from spdstream.ledger.joining import Money, Rules, Survey, Totals
from spdstream.ledger.overview import Overview, overview
from spdstream.ledger.reader import Reader
from spdstream.ledger.ripeness import DISCOUNT_PER_GAP, Payments, Ripeness, money_delay, ripeness, usual_look_ahead
from spdstream.ledger.watermark import Clock, read_clock
from spdstream.service.commands import Commands
from spdstream.service.experimenting import Experimenting
from spdstream.service.replay import Lesson, Replay, changed_share
from spdstream.service.training import Training

_SURVEYED = 50_000  # decisions
_MOST_UNPLACED = 0.02
_MOST_AHEAD = 10  # records; fewer are slips, and more are a wrong clock
_QUICK = 1.0  # seconds; totals that take longer are worked out only now and then


@dataclass(frozen=True)
class Timing:
    """What the flags say of time. With neither `gamma` nor `look_ahead`, the gaps between decisions set the discount.

    `shares_outcomes` means that some outcomes belong to a log's own rows, which the ledger does not hold.
    """

    gamma: float | None = None
    look_ahead: float | None = None
    one_step: bool = False
    outcome_wait: float = 60.0
    expiry: float | None = None
    fields: tuple[str, ...] = ()
    shares_outcomes: bool = False
    timezone: str = "UTC"

    @property
    def follows_gaps(self) -> bool:
        return self.gamma is None and self.look_ahead is None and not self.one_step


class Findings(NamedTuple):
    overview: Overview = Overview()
    clock: Clock = Clock(None)
    ripeness: Ripeness | None = None
    totals: Totals = Totals({}, 0, 0, Money())
    ripening: int = 0
    first_ripe: float | None = None
    trouble: dict[str, str | None] = {}  # noqa: RUF012 (never changed)
    warnings: tuple[str, ...] = ()

    def ripening_status(self) -> dict[str, Any]:
        found = self.ripeness
        return {
            "decisions": self.ripening,
            "age": found and found.age,
            "provisional": found is None or found.provisional,
            "typical_gap": found and found.typical_gap,
            "first_policy_at": None if self.first_ripe is None else iso_time(self.first_ripe),
        }


class Analysis:
    """It runs on the keeper's thread, and hands what it finds to the learner's."""

    def __init__(
        self,
        engine: Engine,
        timing: Timing,
        teacher: Replay,
        training: Training,
        experimenting: Experimenting,
        commands: Commands,
    ) -> None:
        self._engine, self._timing, self._teacher = engine, timing, teacher
        self._training, self._experimenting, self._commands = training, experimenting, commands
        self.findings = Findings()
        self.wake_at = math.inf
        self._totals_due = 0.0

    def count(self) -> None:
        """After a start, the totals must not read 0 for as long as sealing or a cluster takes."""
        with self._engine.reading(hurried=True) as reader:
            self.findings = self.findings._replace(overview=overview(reader))

    def study(self, unread: Collection[str] | None) -> None:
        """`unread` are the sources that have more, or None if one of them may hold anything."""
        with self._engine.studying() as reader:
            held, clock = overview(reader), read_clock(reader, unread or ())
            self.findings = self.findings._replace(overview=held, clock=clock)
            if clock.now is None or not held.decisions:
                drawn = self._training.learned.look_ahead if self._timing.follows_gaps else None
                self._teacher.turn(reader, Lesson(held, Rules(), -math.inf, drawn), 0.0)
                self.findings = Findings(held, clock, ripening=held.decisions, trouble={"clock": _wrong_clock(clock)})
                if held.outcomes or self._engine.folder.before.exists():
                    self._look(reader, held, clock.now or 0.0, None, None)
            elif unread is not None:
                survey = joining.survey(reader, clock.now, held.sample(_SURVEYED), self._timing.one_step)
                found = self._ripeness(survey)
                self._look(reader, held, clock.now, survey, found)
                self._teach(reader, held, clock, found)
                self._check(reader, held, clock, survey)

    def _ripeness(self, survey: Survey) -> Ripeness:
        found = ripeness(survey.returns, survey.payments, self._timing.look_ahead)
        if self._timing.follows_gaps and found.typical_gap:
            return ripeness(survey.returns, survey.payments, usual_look_ahead(found.typical_gap))
        return found

    def _teach(self, reader: Reader, held: Overview, clock: Clock, found: Ripeness) -> None:
        assert clock.now is not None and held.first_decided is not None
        timing, learned, changed = self._timing, self._training.learned, 0.0
        until = clock.now - found.age - timing.outcome_wait + 1e-6  # times are stored to a microsecond
        rules = Rules(timing.look_ahead, timing.expiry, found.age, found.money_age, timing.one_step)
        totals, began = self.findings.totals, time.monotonic()
        self.wake_at = self._totals_due if began < self._totals_due else math.inf
        if began >= self._totals_due:
            learned_until = -math.inf if learned.until is None else learned.until
            totals = joining.totals(reader, rules, learned_until, held.buckets, held.first_decided)
            changed, took = changed_share(learned.tallies, totals.learnable), time.monotonic() - began
            self._totals_due = began + 5 * took if took > _QUICK else 0.0
        drawn = usual_look_ahead(found.typical_gap) if timing.follows_gaps and found.typical_gap else None
        self._teacher.turn(reader, Lesson(held, rules, until, drawn), changed)
        query = "SELECT count(*) FROM records WHERE decides AND time > $until AND NOT in_void(time)"
        first_ripe = held.first_decided + found.age + timing.outcome_wait if until < held.first_decided else None
        ripening = reader.rows(query, until=until)[0][0]
        self.findings = self.findings._replace(ripeness=found, totals=totals, ripening=ripening, first_ripe=first_ripe)

    def _look(self, reader: Reader, held: Overview, now: float, survey: Survey | None, found: Ripeness | None) -> None:
        experimenting, timing, before = self._experimenting, self._timing, self._engine.folder.before
        rollout, began_at = self._commands.call(
            lambda: (experimenting.steering.rollout, experimenting.steering.began_at)
        )
        gap = found and found.typical_gap
        by_gaps = (
            usual_look_ahead(gap, timing.gamma or DISCOUNT_PER_GAP)
            if gap and 0 != timing.gamma != 1 and not timing.one_step
            else 0.0
        )
        phase = Phase(
            number=rollout.phase,
            epochs=[],
            now=now,
            # An outcome that names no decision counts at its own time, so nothing waits for it.
            money_age=money_delay(Payments(*(column[survey.named] for column in survey.payments))) if survey else 0.0,
            gap=gap,
            look_ahead=timing.look_ahead or by_gaps,
            voids=tuple((void.since, void.until) for void in reader.voids),
        )
        reading = PhaseReader(reader, experimenting.steering.plan, rollout, began_at, phase)
        result = reading.result(held.buckets, before if rollout.phase == 1 and before.exists() else None)
        self._commands.call(lambda: experimenting.take(result, self._training.trials.latest["lift"]))

    def _check(self, reader: Reader, held: Overview, clock: Clock, survey: Survey) -> None:
        assert clock.now is not None
        timing = self._timing
        trouble = {
            "fields": field_trouble(reader, timing.fields, clock.now, held.sample(_SURVEYED))
            if timing.fields
            else None,
            "clock": _wrong_clock(clock),
            "money": None if timing.shares_outcomes else _unplaced(self.findings.totals.money),
        }
        warnings = [
            f"{clock.ahead:,} records are dated after their own arrival, and wait until that time"
            if 0 < clock.ahead < _MOST_AHEAD
            else None,
            fence_warning(reader, self._training.served, clock.now),
            _other_gaps(survey) if timing.gamma and timing.look_ahead is None and not timing.one_step else None,
        ]
        self.findings = self.findings._replace(trouble=trouble, warnings=tuple(filter(None, warnings)))


def _wrong_clock(clock: Clock) -> str | None:
    if clock.ahead < _MOST_AHEAD:
        return None
    stands = "has not started" if clock.now is None else f"stays at {iso_time(clock.now)}"
    return (
        f"{clock.ahead:,} records are dated in the future, so they wait and the ledger's clock {stands}; "
        "mend their sender's clock, and void their dates"
    )


def _unplaced(money: Money) -> str | None:
    if money.unplaced <= _MOST_UNPLACED * money.size:
        return None
    return (
        f"{money.unplaced / money.size:.0%} of the money, in {money.unplaced_outcomes:,} outcomes, belongs to no "
        "decision: their unit or decision_id is unknown, or they are dated before their unit's first decision"
    )


def _other_gaps(survey: Survey) -> str | None:
    """Whether the time until a unit returns differs by action, by over a quarter and beyond chance."""
    came = survey.returns.gap > 0
    action, gaps = survey.action[came], np.log(survey.returns.gap[came])
    if np.count_nonzero(common := np.bincount(action) >= 100) < 2:
        return None
    sizes = np.bincount(action)[common]
    means = np.bincount(action, gaps)[common] / sizes
    spread = gaps.std() * math.sqrt(1 / sizes[means.argmax()] + 1 / sizes[means.argmin()])
    if np.ptp(means) < max(math.log(1.25), 5 * spread):
        return None
    return "how soon units come back differs by action, which --gamma does not count; use --look-ahead instead"
