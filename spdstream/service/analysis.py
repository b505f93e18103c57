"""One study of the ledger: what time it is, what is ripe, what the experiment shows, and what looks wrong."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spdstream.experiment.views import Phase
from spdstream.forecast.identity import identity_doubts
from spdstream.forecast.survey import Doubt
from spdstream.ledger import steps
from spdstream.ledger.explaining import iso_time
from spdstream.ledger.fenced import fence_warning
from spdstream.ledger.fields import field_trouble
from spdstream.ledger.identities import latest_ids
from spdstream.ledger.manifest import Manifest
from spdstream.ledger.overview import Overview, closures, open_before, overview
from spdstream.ledger.reader import Reader
from spdstream.ledger.ripeness import DISCOUNT_PER_GAP, Payments, Ripeness, money_delay, ripeness, usual_look_ahead
from spdstream.ledger.steps import LedgerSurvey, Reckoning, Tallies
from spdstream.ledger.unplaced import Unplaced, unplaced
from spdstream.ledger.watermark import Watermark, read_watermark
from spdstream.policy import Policy
from spdstream.policy.render.durations import duration
from spdstream.runtime.clock import Clock

_SURVEYED = 50_000  # decisions
_MOST_AHEAD = 10  # records; fewer are slips, and more are a wrong clock
# What reads every step is renewed once the ledger has grown by this share, or has rested so many times its cost.
_ENOUGH_GROWTH, _REST = 0.02, 100


@dataclass(frozen=True)
class Timing:
    """What the flags say of time. With neither `gamma` nor `look_ahead`, the decisions' gaps set the discount."""

    gamma: float | None = None
    look_ahead: float | None = None
    one_step: bool = False
    outcome_wait: float = 60.0
    expiry: float | None = None
    fields: tuple[str, ...] = ()
    timezone: str = "UTC"

    @property
    def follows_gaps(self) -> bool:
        return self.gamma is None and self.look_ahead is None and not self.one_step


class Review(NamedTuple):
    """What takes a look at every step. `tallies` are of those that had been learned."""

    ripeness: Ripeness | None = None
    named_money_age: float = 0.0
    tallies: Tallies = {}  # noqa: RUF012 (never changed)
    conflicts: int = 0
    unplaced: Unplaced = Unplaced()
    field_trouble: str | None = None
    warnings: tuple[str, ...] = ()
    about_ids: tuple[Doubt, ...] = ()

    @property
    def unsafe(self) -> str | None:
        """Why a forecast from these steps proves nothing."""
        return self.unplaced.by_action or next((doubt.text for doubt in self.about_ids if doubt.unsafe), None)


class Findings(NamedTuple):
    """The decisions up to `until` are ripe. `drawn` is the look-ahead that their gaps suggest, if no flag sets one."""

    overview: Overview = Overview()
    watermark: Watermark = Watermark(None)
    review: Review = Review()
    reckoning: Reckoning = Reckoning()
    until: float = -math.inf
    drawn: float | None = None
    ripening: int = 0

    @property
    def trouble(self) -> dict[str, str | None]:
        now, ahead = self.watermark
        stands = "has not started" if now is None else f"stays at {iso_time(now)}"
        clock = (
            f"{ahead:,} records are dated in the future, so they wait and the ledger's clock {stands}; "
            "mend their sender's clock, and void their dates"
        )
        review = self.review
        return {
            "fields": review.field_trouble,
            "money": review.unplaced.trouble,
            "clock": clock if ahead >= _MOST_AHEAD else None,
        }

    @property
    def warnings(self) -> list[str]:
        ahead = self.watermark.ahead
        slips = [f"{ahead:,} records are dated after their own arrival, and wait until that time"]
        closed = (
            f"no unit had a decision from {iso_time(since)} until {iso_time(until)}, so that time does not count"
            for since, until in self.reckoning.closed[-1:]
        )
        about_ids = (doubt.text for doubt in self.review.about_ids)
        return [*slips * (0 < ahead < _MOST_AHEAD), *closed, *self.review.warnings, *about_ids]

    def ripening_status(self) -> dict[str, Any]:
        found, first, now = self.review.ripeness, self.overview.first_decided, self.watermark.now
        waiting = first_at = None
        if found and first is not None and now is not None and self.until < first:
            if self.until == -math.inf:
                waiting = "units are still coming back for the first time, so it is too early to tell who has left"
            elif found.provisional:
                waiting = "no decision is old enough yet, and it is not yet known how long outcomes and returns take"
            else:
                waiting = f"a decision is learned once it is {duration(now - self.until)} old, on the records' clock"
                first_at = iso_time(first + now - self.until)
        return {
            "decisions": self.ripening,
            "age": found and found.age,
            "provisional": found is None or found.provisional,
            "typical_gap": found and found.typical_gap,
            "first_policy_at": first_at,
            "waiting": waiting,
        }


class Analysis:
    """`review_at` is when a review falls due even if no record comes."""

    def __init__(self, timing: Timing, clock: Clock, is_whole_log: bool = False) -> None:
        self.timing = timing
        self.review_at = math.inf
        self._clock = clock
        self._is_whole_log = is_whole_log
        self._review, self._is_grown = Review(), False
        self._reviewed: tuple[int, object] = (0, None)
        self._rested_at = -math.inf

    def study(
        self,
        reader: Reader,
        manifest: Manifest,
        unread: Collection[str] = (),
        learned_until: float | None = None,
        served: Policy | None = None,
    ) -> Findings:
        timing, held = self.timing, overview(reader)
        watermark = read_watermark(reader, self._clock.now(), unread)
        if (now := watermark.now) is None or held.last_decided is None:
            self.review_at = math.inf
            return Findings(
                held,
                watermark,
                Review(unplaced=unplaced(reader, math.inf, -math.inf)._replace(trouble=None)),
                ripening=held.decisions,
            )
        closed = () if timing.one_step else closures(reader, now)
        if self._is_whole_log and not timing.one_step:  # outcomes may have been exported later than decisions were
            closed = (*(one for one in closed if one[0] < held.last_decided), (min(held.last_decided, now), now))
        reckoning = Reckoning(timing.look_ahead, timing.expiry, one_step=timing.one_step, closed=closed)
        if self._is_due(held.records, (manifest.revision, manifest.dropped_until, len(closed))):
            began = self._clock.elapsed()
            self._review = self._reviewed_now(reader, manifest, held, reckoning, now, learned_until, served)
            self._rested_at = self._clock.elapsed() + _REST * (self._clock.elapsed() - began)
        found = self._review.ripeness
        assert found is not None
        returned = open_before(now, min(found.return_age, found.age), closed)
        until = (
            min(returned, now - min(found.money_age, found.age)) - timing.outcome_wait + 1e-6
        )  # times are to a microsecond
        self._is_grown |= not (found.too_young or found.provisional)
        if found.too_young and not (self._is_whole_log or self._is_grown):
            until = -math.inf
        return Findings(
            overview=held,
            watermark=watermark,
            review=self._review,
            reckoning=reckoning._replace(ripe_age=found.age, money_age=found.money_age),
            until=until,
            drawn=usual_look_ahead(found.typical_gap) if timing.follows_gaps and found.typical_gap else None,
            ripening=steps.count(reader, until, math.inf),
        )

    def phase(self, findings: Findings, number: int, reader: Reader) -> Phase:
        """What the experiment needs to know of time."""
        timing, found = self.timing, findings.review.ripeness
        gap = found and found.typical_gap
        is_discounted = 0 != timing.gamma != 1 and not timing.one_step
        by_gaps = usual_look_ahead(gap, timing.gamma or DISCOUNT_PER_GAP) if gap and is_discounted else 0.0
        return Phase(
            number=number,
            epochs=[],
            now=findings.watermark.now or 0.0,
            money_age=findings.review.named_money_age,
            gap=gap,
            look_ahead=timing.look_ahead or by_gaps,
            metrics=findings.overview.metrics,
            voids=tuple((void.since, void.until) for void in reader.voids),
        )

    def _is_due(self, records: int, basis: object) -> bool:
        then, was = self._reviewed
        has_changed = records <= 2 * _SURVEYED or abs(records - then) >= _ENOUGH_GROWTH * records or basis != was
        if is_due := has_changed or self._clock.elapsed() >= self._rested_at:
            self._reviewed = records, basis
        self.review_at = math.inf if is_due else self._rested_at
        return is_due

    def _reviewed_now(
        self,
        reader: Reader,
        manifest: Manifest,
        held: Overview,
        reckoning: Reckoning,
        now: float,
        learned_until: float | None,
        served: Policy | None,
    ) -> Review:
        timing, shares = self.timing, [_SURVEYED / max(count, 1) for count in (held.decisions, held.outcomes)]
        survey = steps.survey(reader, reckoning, now, *shares)
        found = ripeness(survey.returns, survey.payments, timing.look_ahead)
        if timing.follows_gaps and found.typical_gap:
            found = ripeness(survey.returns, survey.payments, usual_look_ahead(found.typical_gap))
        reckoning = reckoning._replace(ripe_age=found.age, money_age=found.money_age)
        counts_steps = timing.gamma and timing.look_ahead is None and not timing.one_step
        warnings = (fence_warning(reader, served, now), _other_gaps(survey) if counts_steps else None)
        return Review(
            ripeness=found,
            # An outcome that names no decision counts at its own time, so the experiment does not wait for it.
            named_money_age=money_delay(Payments(*(column[survey.named] for column in survey.payments))),
            tallies={} if learned_until is None else steps.tallies(reader, reckoning, learned_until),
            conflicts=reader.value("SELECT count(*) FROM steps WHERE conflict AND NOT superseded"),
            unplaced=unplaced(reader, held.first_decided or 0.0, (manifest.dropped_until or -math.inf) + found.age),
            field_trouble=field_trouble(reader, timing.fields, now, held.decisions) if timing.fields else None,
            warnings=tuple(filter(None, warnings)),
            about_ids=tuple(identity_doubts(*latest_ids(reader))),
        )


def _other_gaps(survey: LedgerSurvey) -> str | None:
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
