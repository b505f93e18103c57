"""Keeps the table `units` up to date: each unit's entry into one phase. A unit's row outlives its records."""

import math
from collections.abc import Sequence
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Any

import msgspec

from spdstream.deciding.arms import ARMS
from spdstream.experiment.cohort import Epoch
from spdstream.experiment.strays import Stretch, without_strays
from spdstream.ledger.history import History
from spdstream.ledger.reader import Keys, Reader
from spdstream.ledger.schema import CARRIED, DAY
from spdstream.ledger.watermark import SLACK
from spdstream.policy.snapshot import Rollout

ARM = f"CASE arm {' '.join(f'WHEN {arm!r} THEN {place}' for place, arm in enumerate(ARMS))} END"
_STEPS_AT_ONCE = 500_000
_AT_ENTRY = ("entered", "point", "arm", "value", "segments")
_LATELY = ("enrolled_last", "last_arm", "learned", "explorers")


def has_happened(time: str, now: float) -> str:
    return f"(NOT in_void({time}) AND {time} <= greatest({now + DAY:.17e}, arrived + {SLACK}))"


def in_phase(rollout: Rollout, began_at: str) -> str:
    """A released client writes no phase, and a record made by hand has no version either."""
    began = datetime.fromisoformat(began_at).timestamp() if rollout.phase > 1 else 0.0
    is_recent = f"policy_version >= {rollout.phase_version} OR learned_share IS NULL AND arrived >= {began:.17e}"
    return f"(arm IS NOT NULL AND (phase = {rollout.phase} OR phase = 0 AND ({is_recent})))"


def json_path(field: str) -> str:
    return "$" + "".join(f".{msgspec.json.encode(name).decode()}" for name in field.split("."))


class Enrolment:
    """It reads only the steps that are new to it, unless something that all rows depend on has changed.

    `epochs` are the phase's shares over time, and `strays` counts the decisions that are dated long before the first.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self._basis: object = None
        self._flushed = -1
        self._now = -math.inf
        self._start: float | None = None
        self.stretches: list[Stretch] = []
        self.epochs: list[Epoch] = []
        self.strays = 0
        self.dated_from = -math.inf

    def update(
        self, reader: Reader, rollout: Rollout, began_at: str, segments: Sequence[str], now: float, least_gap: float
    ) -> None:
        """Decisions are strays if a silence of `least_gap` or more parts them from the rest."""
        self._asked = (rollout, began_at, segments, now, least_gap)
        manifest, enrols = self._history.folder.manifest, in_phase(rollout, began_at)
        carried = manifest.carried if manifest.carried and manifest.carried.phase == rollout.phase else None
        basis = (self._history.edition, enrols, rollout.salt, reader.voids, tuple(segments), carried)
        is_anew = basis != self._basis or now < self._now - DAY
        self._basis = None  # until the table is whole again
        if is_anew:
            self._flushed, self._now, self._start = -1, now, None
            self.stretches = [Stretch(*row) for row in carried.stretches] if carried else []
            self.dated_from = carried.until if carried else -math.inf
        now = max(now, self._now)
        steps = f"""(
            FROM steps WHERE flush > {self._flushed} AND {has_happened("time", now)} UNION ALL
            FROM steps WHERE flush <= {self._flushed} AND time > {self._now + DAY:.17e}
                AND {has_happened("time", now)} AND NOT {has_happened("time", self._now)})"""
        self._find_epochs(reader, f"{steps} WHERE {enrols}", least_gap)
        start = self.epochs[0].start if self.epochs else math.inf
        if start != self._start:
            _begin(reader, self._history.folder.path / carried.name if carried else None)
            steps = f"(FROM steps WHERE {has_happened('time', now)})"
        if self.epochs:
            _merge(reader, steps, f"{enrols} AND time >= {start:.17e}", rollout.salt, segments)
        self._basis, self._flushed, self._now, self._start = basis, manifest.flushed, now, start

    def renew(self, reader: Reader) -> int:
        """Take in what has come since the last update. Returns the number of its phase."""
        self.update(reader, *self._asked)
        return self._asked[0].phase

    def _find_epochs(self, reader: Reader, steps: str, least_gap: float) -> None:
        query = f"""
            SELECT min(time), learned_share, explorer_share, policy_version, count(*) FROM {steps}
            GROUP BY learned_share, explorer_share, policy_version, floor(time / {DAY})"""
        self.stretches = _merged([*self.stretches, *map(Stretch._make, reader.rows(query))])
        rows = without_strays(self.stretches, least_gap)
        self.strays = sum(row.decisions for row in self.stretches) - sum(row.decisions for row in rows)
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
        self.epochs = epochs


def _merged(stretches: list[Stretch]) -> list[Stretch]:
    """By version and time. The versions of a day that share their shares become one, so the list stays short."""
    ordered = sorted(stretches, key=lambda row: (row.version or 0, row.start, row.learned or 0, row.explorers or 0))
    runs = (list(run) for _, run in groupby(ordered, lambda row: (row.learned, row.explorers, row.start // DAY)))
    return [
        run[0]._replace(start=min(row.start for row in run), decisions=sum(row.decisions for row in run))
        for run in runs
    ]


def _begin(reader: Reader, carried: Path | None) -> None:
    reader.add_files("carried", [carried]) if carried else reader.add_table("carried", CARRIED.empty_table())
    reader.run(
        f"CREATE OR REPLACE TABLE units AS SELECT *, {', '.join(f'NULL::DOUBLE AS {n}' for n in _LATELY)} FROM carried"
    )


def _merge(reader: Reader, steps: str, enrols: str, salt: str, segments: Sequence[str]) -> None:
    fields: dict[str, Any] = {f"field{k}": field for k, field in enumerate(segments)}
    paths = {f"path{k}": json_path(field) for k, field in enumerate(segments)}
    texts = ", ".join(f"$field{k}, state::JSON ->> $path{k}" for k in range(len(segments)))
    entry = f"unit: CASE WHEN learned_share IS NOT NULL THEN unit END, arm: {ARM}, value: value"
    lately = f"last_arm: {ARM}, learned: learned_share, explorers: explorer_share"
    changes = [
        f"{name} = CASE WHEN {condition} THEN more.{name} ELSE units.{name} END"
        for names, condition in (
            (_AT_ENTRY, "more.entered < coalesce(units.entered, 'inf'::DOUBLE)"),
            (_LATELY, "more.enrolled_last >= coalesce(units.enrolled_last, '-inf'::DOUBLE)"),
        )
        for name in names
    ]
    statement = f"""
        MERGE INTO units USING (
            SELECT unit_key, last_seen, entered, point_of($salt || ':' || entry.unit) AS point, entry.arm, entry.value,
                entry.segments, enrolled_last, unnest(lately)
            FROM (
                SELECT unit_key, max(time) AS last_seen,
                    min(time) FILTER ({enrols}) AS entered, max(time) FILTER ({enrols}) AS enrolled_last,
                    arg_min({{{entry}, segments: json_object({texts})::VARCHAR}}, time) FILTER ({enrols}) AS entry,
                    arg_max({{{lately}}}, time) FILTER ({enrols}) AS lately
                FROM {steps} WHERE unit_key BETWEEN $low AND $high GROUP BY unit_key
            )
        ) AS more USING (unit_key)
        WHEN MATCHED THEN UPDATE SET last_seen = greatest(units.last_seen, more.last_seen), {", ".join(changes)}
        WHEN NOT MATCHED THEN INSERT BY NAME"""
    for keys in Keys.buckets(math.ceil(reader.value(f"SELECT count(*) FROM {steps}") / _STEPS_AT_ONCE) or 1):
        reader.run(statement, salt=salt, **fields, **paths, **keys._asdict())
