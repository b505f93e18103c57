"""Reads one phase from the ledger's tables, a cohort of units at a time."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from spdstream.data.limits import quoted
from spdstream.deciding.arms import ARMS
from spdstream.deciding.records import MAX_METRICS
from spdstream.experiment.analysis import Sources, look
from spdstream.experiment.cohort import REWARD, Units, View, arm_bounds, arms_within
from spdstream.experiment.earnings import earnings
from spdstream.experiment.enrolment import ARM, Enrolment, has_happened, in_phase
from spdstream.experiment.moments import Calendar, Outlier, summed
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Contamination, Earned, Result
from spdstream.experiment.views import HEADLINE_PERIODS, INSTANT, Phase, period_for, reward_gap
from spdstream.ledger.explaining import iso_time
from spdstream.ledger.reader import Keys, Reader
from spdstream.ledger.schema import DAY
from spdstream.policy.snapshot import Rollout

LEAST_HISTORY = 100 * DAY
_NO_COMPARISON = "the shares leave no control, or no arm to compare with it"
_GRACE = 600.0  # seconds for every client to fetch new shares


@dataclass
class LedgerCohort:
    """Row `k` of the amounts is of the unit at `owner[k]`, and was booked at `booked[k]`, in rising order."""

    units: Units
    owner: np.ndarray
    booked: np.ndarray
    amounts: dict[str, np.ndarray]
    carried: np.ndarray

    def sums(self, metric: str, after: float, until: float, age: float) -> np.ndarray:
        until = min(until, self.units.entered.max() + age)
        rows = slice(*np.searchsorted(self.booked, [after, until], "right"))
        amounts = self.amounts[metric][rows] if metric in self.amounts else np.zeros(len(self.owner[rows]))
        if age < math.inf:
            amounts = amounts * (self.booked[rows] - self.units.entered[self.owner[rows]] < age)
        totals = np.bincount(self.owner[rows], amounts, len(self.carried)).astype(float)
        return totals + self.carried if after == -math.inf and metric == REWARD else totals


@dataclass
class PhaseReader:
    """`phase` lacks what only these queries can tell, and names every metric that the ledger has."""

    reader: Reader
    enrolment: Enrolment
    plan: Plan
    rollout: Rollout
    began_at: str
    phase: Phase
    _counts: Counter[str] = field(default_factory=Counter)

    def result(self, buckets: list[Keys]) -> Result:
        enrolment, least_gap = self.enrolment, max(HEADLINE_PERIODS * self._period, 2 * DAY)
        enrolment.update(self.reader, self.rollout, self.began_at, self.plan.segments, self.phase.now, least_gap)
        epochs, self._counts["dated_early"] = enrolment.epochs, enrolment.strays
        ending = next((place for place, epoch in enumerate(epochs) if not epoch.compares), len(epochs))
        if not ending:
            return self._without_a_comparison() if epochs else Result(phase=self.rollout.phase)
        names = sorted(self.phase.metrics, key=lambda name: name not in self.plan.guards)[:MAX_METRICS]
        self.phase = self.phase._replace(
            epochs=epochs[:ending],
            ended=epochs[ending].start - INSTANT if ending < len(epochs) else math.inf,
            metrics=tuple(sorted(set(names) - {REWARD})),
            dated_from=enrolment.dated_from,
        )
        cohorts = self._cohorts(buckets)
        first = next(cohorts)
        self.phase = self.phase._replace(reward_gap=self._reward_gap(first))
        sources = Sources(chain([first], cohorts), lambda: Contamination(**self._counts), self._described)
        return look(self.phase, self.plan, sources)

    def earnings(self, buckets: list[Keys], since: float, ends: list[float]) -> list[Earned | None]:
        """From `since` up to each of the `ends`. It needs a `result` first."""
        views = [View(since - INSTANT, end, pooled=True) for end in ends]
        calendar = Calendar(self._period, math.inf)
        return earnings(summed(self._cohorts(buckets), views, self.phase.epochs, calendar), views)

    @property
    def _period(self) -> float:
        return period_for(self.phase.gap, self.plan.one_step)

    def _without_a_comparison(self) -> Result:
        sizes = dict(self.reader.rows("SELECT arm, count(*) FROM units WHERE entered IS NOT NULL GROUP BY arm"))
        units: dict[str, int] = {arm: sizes.get(place, 0) for place, arm in enumerate(ARMS)}
        return Result(phase=self.rollout.phase, units=units, why=_NO_COMPARISON, problem=_NO_COMPARISON)

    def _cohorts(self, buckets: list[Keys]) -> Iterator[LedgerCohort]:
        for keys in buckets:
            found = self._entries(keys)
            self._count_contamination(found)
            yield self._with_money(found, keys)

    def _entries(self, keys: Keys) -> dict[str, np.ndarray]:
        phase, enrols = self.phase, in_phase(self.rollout, self.began_at)
        recent = max(phase.now - self._period, phase.epochs[-1].start + min(self._period / 10, _GRACE))
        fields = {f"field{k}": name for k, name in enumerate(self.plan.segments)}
        segments = "".join(f", coalesce((segments::JSON::MAP(TEXT, TEXT))[${n}], 'missing') AS {n}" for n in fields)
        query = f"""
            WITH lately AS (
                SELECT unit_key, bool_or(NOT {enrols}) AS old_phase,
                    bit_or(1 << ({ARM})) FILTER ({enrols} AND time <= $ended AND learned_share IS NOT NULL) AS arms
                FROM steps WHERE time > $recent AND unit_key BETWEEN $low AND $high AND arm IS NOT NULL
                    AND {has_happened("time", phase.now)}
                GROUP BY unit_key
            )
            SELECT unit_key, CASE WHEN entered <= $ended THEN entered END AS entered, point, coalesce(arm, 0) AS arm,
                value, last_seen, coalesce(total, 0) AS total, coalesce(prior, 0) AS prior,
                last_arm, learned, explorers, coalesce(old_phase, false) AS old_phase,
                coalesce(arms, 0) AS arms {segments}
            FROM units LEFT JOIN lately USING (unit_key)
            WHERE unit_key BETWEEN $low AND $high AND (entered <= $ended OR old_phase) ORDER BY unit_key"""
        return self.reader.arrays(query, recent=recent, ended=phase.ended, **fields, **keys._asdict())

    def _count_contamination(self, found: dict[str, np.ndarray]) -> None:
        point, explorers = found["point"], 1 - found["explorers"]
        learned = np.minimum(found["learned"], explorers)
        by_own_shares = arms_within(point, np.column_stack([learned, learned, explorers, explorers]))
        by_latest_shares = arms_within(point, arm_bounds(self.phase.epochs[-1:])[0, 0])
        hashed = ~np.isnan(point + explorers)
        self._counts.update(
            recent_units=int(np.count_nonzero(found["old_phase"] | (found["arms"] > 0))),
            two_arms=int(np.count_nonzero(hashed & (found["arms"] & ~(1 << by_latest_shares) > 0))),
            old_phase=int(np.count_nonzero(found["old_phase"])),
            other_salt=int(np.count_nonzero(hashed & (by_own_shares != found["last_arm"]))),
        )

    def _with_money(self, found: dict[str, np.ndarray], keys: Keys) -> LedgerCohort:
        found = {name: column[~np.isnan(found["entered"])] for name, column in found.items()}
        names = {f"metric{k}": name for k, name in enumerate(self.phase.metrics)}
        history = max(HEADLINE_PERIODS * self._period, LEAST_HISTORY)
        query = f"""
            SELECT owner AS unit_key, booked, true AS is_outcome, reward,
                in_void(time) OR NOT {has_happened("booked", self.phase.now)} AS void
                {"".join(f", coalesce(metrics[${name}], 0) AS {name}" for name in names)}
            FROM payments WHERE owner BETWEEN $low AND $high AND booked >= $since
            UNION ALL SELECT unit_key, time, false, -cost, NOT {has_happened("time", self.phase.now)}
                {", 0" * len(names)}
            FROM steps WHERE cost <> 0 AND unit_key BETWEEN $low AND $high AND time >= $since AND NOT superseded"""
        began = self.phase.epochs[0].start
        money = self.reader.arrays(query, since=began - history, **names, **keys._asdict())

        unit_keys, entered = np.append(found["unit_key"], 0), np.append(found["entered"], np.inf)
        owner = np.searchsorted(found["unit_key"], money["unit_key"])
        age = money["booked"] - entered[owner]
        known = (unit_keys[owner] == money["unit_key"]) & ~money["void"]
        earlier, counted = known & (age < 0) & (age >= -history), known & (age >= 0)
        left_out = ~counted & money["is_outcome"] & (money["booked"] >= began)
        self._counts["outcomes_left_out"] += int(np.count_nonzero(left_out))

        units = Units(
            key=found["unit_key"],
            **{name: found[name] for name in ("point", "arm", "entered", "last_seen", "value")},
            prior=found["prior"] + np.bincount(owner[earlier], money["reward"][earlier], len(found["unit_key"])),
            segments={name: found[f"field{k}"] for k, name in enumerate(self.plan.segments)},
        )
        rows = np.flatnonzero(counted)[np.argsort(money["booked"][counted], kind="stable")]
        amounts = {REWARD: money["reward"][rows]} | {name: money[column][rows] for column, name in names.items()}
        return LedgerCohort(units, owner[rows], money["booked"][rows], amounts, found["total"])

    def _reward_gap(self, cohort: LedgerCohort) -> float:
        earns = (cohort.amounts[REWARD] > 0) & (cohort.booked > self.phase.dated_from)
        # The lines of one order are one reward.
        moments = (cohort.booked[earns] // (self._period / 100)).astype(np.int64) * len(cohort.carried) + cohort.owner[
            earns
        ]
        moments.sort()
        return reward_gap(
            cohort.units, int(np.count_nonzero(np.diff(moments))) + bool(len(moments)), self.phase, self.plan
        )

    def _described(self, outlier: Outlier) -> str:
        query = """
            SELECT unit, time, reward, outcome_id FROM payments
            WHERE owner = $key AND unit IS NOT NULL AND NOT in_void(time) ORDER BY abs(reward) DESC LIMIT 1"""
        rows = self.reader.rows(query, key=outlier.key)
        carried = self.reader.value("SELECT coalesce(total, 0) FROM units WHERE unit_key = $key", key=outlier.key)
        if not rows or abs(carried) > abs(outlier.total) / 2:
            return f"one unit's total of {outlier.total:.3g}, from before the ledger, dominates the raw figures"
        unit, time, reward, name = rows[0]
        if abs(reward) < abs(outlier.total) / 2:
            return f"the unit {quoted(unit)} dominates the raw figures, with many outcomes; it may be a placeholder"
        outcome = f"the outcome {quoted(name)}" if name else "an outcome"
        second = math.floor(time)
        void = f"spdstream void --since {iso_time(second)} --until {iso_time(second + 1)} --only outcomes"
        return (
            f"the unit {quoted(unit)} dominates the raw figures, with {outcome} of {reward:.6g} at {iso_time(time)}; "
            f"if that is wrong, send an outcome that corrects it, or run `{void}`"
        )
