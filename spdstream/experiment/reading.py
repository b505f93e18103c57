"""Reads one phase from the ledger: its shares over time, and its units a cohort at a time."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from spdstream.data.limits import quoted
from spdstream.deciding.arms import ARMS
from spdstream.deciding.records import MAX_METRICS
from spdstream.experiment.analysis import Sources, look
from spdstream.experiment.cohort import REWARD, Epoch, Units, arm_bounds, arms_within
from spdstream.experiment.moments import Outlier
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Contamination, Result
from spdstream.experiment.strays import Stretch, without_strays
from spdstream.experiment.views import HEADLINE_PERIODS, INSTANT, Phase, period_for, reward_gap
from spdstream.ledger.engine import Keys
from spdstream.ledger.explaining import iso_time
from spdstream.ledger.joining import PLACED
from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import DAY
from spdstream.ledger.watermark import SLACK
from spdstream.policy.snapshot import Rollout

# What a released state folder knew of its experiment: a row for each unit, with its total up to `until`.
BEFORE = pa.schema(
    {"unit_key": pa.int64(), "arm": pa.int64(), "time": pa.timestamp("us")}
    | dict.fromkeys(("point", "learned_share", "explorer_share", "value", "total", "until"), pa.float64())
)

_LEAST_HISTORY = 100 * DAY
_NO_COMPARISON = "the shares leave no control, or no arm to compare with it"
_GRACE = 600.0  # seconds for every client to fetch new shares
_HAS_HAPPENED = f"NOT in_void(time) AND time <= greatest($now + {DAY}, arrived + {SLACK})"
# A released client writes no phase, and a record made by hand has no version either.
_IN_PHASE = """decides AND arm IS NOT NULL AND (
    phase = $phase OR phase = 0 AND (policy_version >= $version OR learned_share IS NULL AND arrived >= $began_at))"""
_ARM = f"CASE arm {' '.join(f'WHEN {arm!r} THEN {place}' for place, arm in enumerate(ARMS))} END"


@dataclass
class LedgerCohort:
    """Row `k` of the amounts is of the unit at `owner[k]`, and was booked at `booked[k]`."""

    units: Units
    owner: np.ndarray
    booked: np.ndarray
    amounts: dict[str, np.ndarray]
    carried: np.ndarray

    def sums(self, metric: str, after: float, until: float, age: float) -> np.ndarray:
        counted = (self.booked > after) & (self.booked <= until)
        if age < math.inf:
            counted &= self.booked - self.units.entered[self.owner] < age
        totals = np.bincount(self.owner, counted * self.amounts.get(metric, 0.0), len(self.carried)).astype(float)
        return totals + self.carried if after == -math.inf and metric == REWARD else totals


@dataclass
class PhaseReader:
    """`phase` lacks what only these queries can tell."""

    reader: Reader
    plan: Plan
    rollout: Rollout
    began_at: str
    phase: Phase
    _counts: Counter[str] = field(default_factory=Counter)

    def result(self, buckets: list[Keys], before: Path | None) -> Result:
        """`before` is the file of a released state folder's units, if this is still their phase."""
        self.reader.add_view("before", [before] if before else [], BEFORE)
        epochs = self._epochs()
        ending = next((place for place, epoch in enumerate(epochs) if not epoch.compares), len(epochs))
        if not ending:
            return self._without_a_comparison() if epochs else Result(phase=self.rollout.phase)
        query = "SELECT name FROM (SELECT unnest(json_keys(metrics)) AS name FROM records) GROUP BY name"
        names = self.reader.rows(
            f"{query} ORDER BY list_contains($guards, name) DESC, count(*) DESC, name", guards=list(self.plan.guards)
        )
        self.phase = self.phase._replace(
            epochs=epochs[:ending],
            ended=epochs[ending].start - INSTANT if ending < len(epochs) else math.inf,
            metrics=tuple(sorted(name for (name,) in names[:MAX_METRICS] if name != REWARD)),
            dated_from=self.reader.rows("SELECT coalesce(max(until), $never) FROM before", never=-math.inf)[0][0],
        )
        cohorts = self._cohorts(buckets)
        first = next(cohorts)
        self.phase = self.phase._replace(reward_gap=self._reward_gap(first))
        sources = Sources(chain([first], cohorts), lambda: Contamination(**self._counts), self._described)
        return look(self.phase, self.plan, sources)

    @property
    def _period(self) -> float:
        return period_for(self.phase.gap, self.plan.one_step)

    @property
    def _of_phase(self) -> dict[str, Any]:
        began_at = datetime.fromisoformat(self.began_at).timestamp() if self.rollout.phase > 1 else 0.0
        return {
            "now": self.phase.now,
            "phase": self.rollout.phase,
            "version": self.rollout.phase_version,
            "began_at": began_at,
        }

    def _without_a_comparison(self) -> Result:
        query = f"""
            SELECT arm, count(DISTINCT unit_key) FROM (
                SELECT unit_key, {_ARM} AS arm FROM records WHERE {_IN_PHASE} AND {_HAS_HAPPENED}
                UNION ALL SELECT unit_key, arm FROM before
            ) GROUP BY arm"""
        sizes = dict(self.reader.rows(query, **self._of_phase))
        units: dict[str, int] = {arm: sizes.get(place, 0) for place, arm in enumerate(ARMS)}
        return Result(phase=self.rollout.phase, units=units, why=_NO_COMPARISON, problem=_NO_COMPARISON)

    def _epochs(self) -> list[Epoch]:
        query = f"""
            SELECT min(time), learned_share, explorer_share, policy_version, count(*) FROM records
            WHERE {_IN_PHASE} AND {_HAS_HAPPENED}
            GROUP BY learned_share, explorer_share, policy_version, floor(time / {DAY})
            UNION ALL SELECT epoch_us(min(time)) / 1e6, learned_share, explorer_share, -1, count(*) FROM before
            GROUP BY learned_share, explorer_share
            ORDER BY 4, 1, 2, 3"""
        found = [Stretch(*row) for row in self.reader.rows(query, **self._of_phase)]
        rows = without_strays(found, max(HEADLINE_PERIODS * self._period, 2 * DAY))
        self._counts["dated_early"] = sum(row.decisions for row in found) - sum(row.decisions for row in rows)
        # The days of one version count as one, or two clients that overlap would make an epoch each day.
        firsts = {row[1:4]: row.start for row in reversed(rows)}
        epochs: list[Epoch] = []
        for start, learned, explorers, version, _ in reversed(rows):
            if learned is None or explorers is None or start != firsts[learned, explorers, version]:
                continue
            # A stale client goes on with old shares, which does not make them begin after the new ones.
            start = min(start, epochs[0].start) if epochs else start
            epochs[: int(bool(epochs) and epochs[0][1:] == (learned, explorers))] = [Epoch(start, learned, explorers)]
        if rows:  # records that name no shares are compared by their own arms
            epochs = epochs or [Epoch(0.0, 0.5, 0.0)]
            epochs[0] = epochs[0]._replace(start=min(row.start for row in rows))
        return epochs

    def _cohorts(self, buckets: list[Keys]) -> Iterator[LedgerCohort]:
        for keys in buckets:
            found = self._entries(keys)
            self._count_contamination(found)
            yield self._with_money(found, keys)

    def _entries(self, keys: Keys) -> dict[str, np.ndarray]:
        phase, latest = self.phase, self.phase.epochs[-1]
        recent = max(phase.now - self._period, latest.start + min(self._period / 10, _GRACE))
        fields = {f"field{k}": self.reader.json_path(name.split(".")) for k, name in enumerate(self.plan.segments)}
        segments = "".join(f", coalesce(json_text(state, ${name}), 'missing') AS {name}" for name in fields)
        state = "state" if fields else "''"
        at_entry = f"arm := {_ARM}, value := value, is_foreign := learned_share IS NULL, state := {state}"
        lately = f"arm := {_ARM}, learned := learned_share, explorers := explorer_share"
        query = f"""
            WITH seen AS (
                SELECT unit_key, max(unit) AS unit, max(time) AS last_seen, min(time) FILTER (enrols) AS entered,
                    arg_min(struct_pack({at_entry}), time) FILTER (enrols) AS earliest,
                    arg_max(struct_pack({lately}), time) FILTER (enrols) AS latest,
                    bit_or(1 << ({_ARM})) FILTER (enrols AND time > $recent AND learned_share IS NOT NULL) AS arms,
                    bool_or(arm IS NOT NULL AND NOT in_phase AND time > $recent) AS old_phase
                FROM (
                    SELECT *, {_IN_PHASE} AS in_phase, in_phase AND time BETWEEN $start AND $ended AS enrols
                    FROM records WHERE unit_key BETWEEN $low AND $high AND {_HAS_HAPPENED}
                ) GROUP BY unit_key
            ),
            units AS (
                SELECT unit_key, coalesce(epoch_us(before.time) / 1e6, entered) AS entered, old_phase, arms, latest,
                    CASE
                        WHEN before.time IS NOT NULL THEN before.point
                        WHEN NOT earliest.is_foreign THEN point_of($salt || ':' || unit)
                    END AS point,
                    coalesce(before.arm, earliest.arm) AS arm, coalesce(before.total, 0) AS carried,
                    CASE WHEN before.time IS NOT NULL THEN before.value ELSE earliest.value END AS value,
                    greatest(last_seen, before.until) AS last_seen, nullif(earliest.state, '') AS state
                FROM seen
                FULL JOIN (SELECT * FROM before WHERE unit_key BETWEEN $low AND $high) AS before USING (unit_key)
            )
            SELECT unit_key, entered, point, coalesce(arm, 0) AS arm, carried, value, last_seen,
                coalesce(old_phase, false) AS old_phase, coalesce(arms, 0) AS arms,
                coalesce(latest.arm, 0) AS last_arm, latest.learned AS learned, latest.explorers AS explorers {segments}
            FROM units WHERE entered IS NOT NULL OR old_phase ORDER BY unit_key"""
        own = {"recent": recent, "start": phase.epochs[0].start, "ended": phase.ended, "salt": self.rollout.salt}
        return self.reader.arrays(query, **self._of_phase, **own, **fields, **keys._asdict())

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
        paths = {f"metric{k}": f"$.{name}" for k, name in enumerate(self.phase.metrics)}
        history = max(HEADLINE_PERIODS * self._period, _LEAST_HISTORY)
        # A record without a unit came from a released state folder, whose totals already hold it.
        query = f"""
            WITH chosen AS NOT MATERIALIZED (SELECT * FROM records WHERE unit_key BETWEEN $low AND $high), {PLACED}
            SELECT unit_key, booked, decides, coalesce(reward, -cost) AS reward,
                in_void(time) OR in_void(booked) OR booked > greatest($now + {DAY}, arrived + {SLACK}) AS void
                {"".join(f", coalesce(json_text(metrics, ${name})::DOUBLE, 0) AS {name}" for name in paths)}
            FROM placed WHERE unit IS NOT NULL AND (NOT decides OR cost <> 0) AND booked >= $since"""
        began = self.phase.epochs[0].start
        money = self.reader.arrays(query, now=self.phase.now, since=began - history, **paths, **keys._asdict())

        unit_keys, entered = np.append(found["unit_key"], 0), np.append(found["entered"], np.inf)
        owner = np.searchsorted(found["unit_key"], money["unit_key"])
        age = money["booked"] - entered[owner]
        known = (unit_keys[owner] == money["unit_key"]) & ~money["void"]
        earlier, counted = known & (age < 0) & (age >= -history), known & (age >= 0)
        self._counts["outcomes_left_out"] += int(
            np.count_nonzero(~counted & ~money["decides"] & (money["booked"] >= began))
        )

        units = Units(
            key=found["unit_key"],
            **{name: found[name] for name in ("point", "arm", "entered", "last_seen", "value")},
            prior=np.bincount(owner[earlier], money["reward"][earlier], len(found["unit_key"])).astype(float),
            segments={name: found[f"field{k}"] for k, name in enumerate(self.plan.segments)},
        )
        columns = dict(zip((REWARD, *self.phase.metrics), (REWARD, *paths), strict=True))
        amounts = {name: money[column][counted] for name, column in columns.items()}
        return LedgerCohort(units, owner[counted], money["booked"][counted], amounts, found["carried"])

    def _reward_gap(self, cohort: LedgerCohort) -> float:
        earns = cohort.amounts[REWARD] > 0
        # The lines of one order are one reward.
        moments = cohort.owner[earns] + 1j * (cohort.booked[earns] // (self._period / 100))
        return reward_gap(cohort.units, len(np.unique(moments)), self.phase, self.plan)

    def _described(self, outlier: Outlier) -> str:
        query = """
            SELECT unit, time, reward, outcome_id FROM records
            WHERE unit_key = $key AND NOT decides AND unit IS NOT NULL AND NOT in_void(time)
            ORDER BY abs(reward) DESC LIMIT 1"""
        if not (rows := self.reader.rows(query, key=outlier.key)):
            return f"one unit's total of {outlier.total:.3g}, from before the ledger, dominates the raw figures"
        unit, time, reward, name = rows[0]
        outcome = f"the outcome {quoted(name)}" if name else "an outcome"
        second = math.floor(time)
        void = f"spdstream void --since {iso_time(second)} --until {iso_time(second + 1)} --only outcomes"
        return (
            f"the unit {quoted(unit)} dominates the raw figures, with {outcome} of {reward:.6g} at {iso_time(time)}; "
            f"if that is wrong, send an outcome that corrects it, or run `{void}`"
        )
