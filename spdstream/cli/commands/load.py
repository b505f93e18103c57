"""`spdstream load`: sends a file of orders, or of old decisions, so that loading it twice counts it once."""

import math
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import msgspec
import numpy as np

from spdstream.cli import settings, wiring
from spdstream.cli.jobs import Spool, in_own_words, learner_at, rows_of, state_fields, states_in, units_in
from spdstream.cli.printing import counted, print_json, warn
from spdstream.cli.reading import readable_twice
from spdstream.cli.terms import read_terms
from spdstream.data.cells import as_number
from spdstream.data.keys import keys_of_texts
from spdstream.data.labels import label_key, logged_label
from spdstream.data.limits import Limits, Refused, quoted
from spdstream.data.units import unit_text
from spdstream.deciding.campaign import RemoteLearner, StateFields
from spdstream.deciding.records import DecisionRecord, encode_record, outcome_name, outcome_record
from spdstream.deciding.spellings import action_in
from spdstream_connectors.files.opening import parts_of
from spdstream_connectors.files.reader import LogReader
from spdstream_connectors.files.rows import Rows
from spdstream_connectors.mapping.counted_time import COUNTS_BELOW
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import RoleReader
from spdstream_connectors.mapping.rows import RowReader

_NUMBERED = b':#"'  # ends an id that is still to get its number among like rows
_LOSSES = {
    "too_old": "were older than the ledger keeps; raise --ledger-keep",
    "unmatched": "belong to no decision so far",
    "conflict": "share their id with a decision that took another action",
    "erased": "are of units that were erased",
}


class _Loader:
    def __init__(self, given: settings.Load, kind: str, reading: StateFields) -> None:
        self._given, self._decides, self._limits = given, kind == "decisions", wiring.limits(given)
        roles = {
            name: getattr(given, name) for name in ("time", "reward", "done", "id", "date_order", "missing_reward")
        }
        roles |= {
            "episode": given.unit,
            "timezone": given.timezone or reading.timezone,
            "metrics": tuple(given.metrics),
        }
        if self._decides:
            roles |= state_fields(reading) | {
                "action": given.action,
                "allowed": given.allowed,
                "probability": given.probability,
            }
        self.fields = Fields(**roles, decision=given.decision, rows_are="states" if self._decides else "payments")
        self.rows = RowReader(self.fields, self._limits)
        self._names: list[np.ndarray] = []
        self.reward = 0.0

    def read(self, reading: RoleReader) -> dict[str, list[Any]]:
        dates = self.rows.dates
        read = reading.moments(dates)
        reading.problems.note(
            np.abs(read.seconds) < COUNTS_BELOW,
            lambda row: Refused(f"the time {read.seconds[row]:.10g} would be a moment of 1970; write it as a date"),
        )
        times, dated = (dates.placed(read), np.False_) if self._decides else dates.of_outcomes(read)
        moments = [
            datetime.fromtimestamp(seconds, UTC).date().isoformat() if is_date else seconds
            for seconds, is_date in zip(
                np.nan_to_num(times).tolist(), np.broadcast_to(dated, len(times)).tolist(), strict=True
            )
        ]
        columns = {role: reading.labels(role).tolist() for role in ("id", "decision")}
        columns |= {"episode": units_in(reading), "time": moments}
        if reading.has("reward"):
            columns["reward"] = self.rows.rewards(reading).tolist()
        columns["done"] = reading.flags("done").tolist()
        columns["metrics"] = reading.frame("metrics").records() if self.fields.metrics else [{}] * reading.size
        if self._decides:
            several = "," in (self._given.action or "")
            columns["action"] = reading.labels("action").tolist() if several else reading.spelt("action", action_in)
            columns["state"] = states_in(reading, self.fields)
            chances = reading.probabilities()
            known = [math.nan] * reading.size if chances is None else chances.tolist()
            columns["probability"] = [None if math.isnan(chance) else chance for chance in known]
            columns["allowed"] = read_terms(reading, None, self._given.allowed)["allowed"]
        return columns

    def records(self, rows: Rows) -> list[bytes]:
        records, names = [], []
        for row, cells in enumerate(zip(*rows.columns.values(), strict=True)):
            try:
                for record, name in self._of_a_row(dict(zip(rows.columns, cells, strict=True))):
                    records.append(record)
                    names.append(name)
            except Refused as error:
                raise rows.refused(row, error) from None
        self._names.append(keys_of_texts(names))
        return records

    def numbered(self, spool: Spool) -> Iterator[bytes]:
        """Two like orders are two orders, and the same two in another file are the same two."""
        keys = np.concatenate(self._names)
        order = np.argsort(keys, kind="stable")
        numbers = np.empty(len(keys), np.int64)
        numbers[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
        for record, number, key in zip(spool, numbers, keys, strict=True):
            yield record.replace(_NUMBERED, b':%d"' % number, 1) if key else record

    def _of_a_row(self, row: dict[str, Any]) -> Iterator[tuple[bytes, str]]:
        """Each record, and what it is alike in, if it has no id of its own."""
        unit, moment, name, decision = unit_text(row["episode"]), row["time"], row["id"], row["decision"]
        if self._decides:
            action = logged_label(row["action"], "action", Limits())
            allowed = row["allowed"] and tuple(logged_label(one, "each of allowed") for one in row["allowed"])
            if allowed and label_key(action) not in map(label_key, allowed):
                raise Refused(f"the action {quoted(action)} is not among the allowed ones")
            decision = unit_text(name, "id") if name is not None else f"{moment!r}:{unit}"
            record = DecisionRecord(
                unit, moment, row["state"], action, decision, allowed=allowed, probability=row["probability"]
            )
            yield encode_record(record), ""
        metrics = {metric: _number(metric, cell) for metric, cell in row["metrics"].items() if cell is not None}
        if (reward := row.get("reward", 0.0)) or row["done"] or any(metrics.values()) or not self._decides:
            self.reward += reward
            own = decision if self._decides else name if name is not None else f"{outcome_name(moment, reward)}:#"
            alike = f"{unit} {own}" if name is None and not self._decides else ""
            yield outcome_record(unit, reward, row["done"], moment, own, decision, self._limits, metrics), alike


def _number(metric: str, cell: Any) -> float:
    if (number := as_number(cell)) != number:
        raise Refused(f"the metric {metric} must be a number; got {quoted(cell)}")
    return number


def run_load(given: settings.Load, file: str, kind: str, as_json: bool) -> None:
    if missing := [name for name in ("action" if kind == "decisions" else "reward",) if not getattr(given, name)]:
        raise ValueError(f"--as {kind} needs --{missing[0]}")
    if kind == "outcomes" and (
        further := [name for name in ("action", "allowed", "probability") if getattr(given, name)]
    ):
        raise ValueError(f"--{further[0]} needs --as decisions")
    names, size = parts_of(file), 0
    with learner_at(given) as learner, readable_twice(names) as paths, Spool.opened() as spool:
        loader = _Loader(given, kind, learner.reading())
        reader = LogReader(loader.fields, wiring.limits(given), wiring.file_options(given))
        try:
            with in_own_words(given.unit):
                reader.settle_dates(paths, loader.rows)
            for rows in rows_of(reader, paths, names, given, loader.read, "Reading"):
                spool.add(loader.records(rows))
                size += len(rows)
        except ValueError as error:
            raise ValueError(f"{error}; nothing was recorded") from None
        before = _counts(learner)
        if size:
            spool.send(learner, loader.numbered(spool))
        after = _counts(learner)
    grown = {reason: count - before.get(reason, 0) for reason, count in after.items() if count > before.get(reason, 0)}
    for note in (
        *reader.notes,
        *(f"{grown[reason]:,} records {why}" for reason, why in _LOSSES.items() if reason in grown),
    ):
        warn(note)
    if "rejected" in grown:
        warn(f"the learner refused {grown['rejected']:,} records; its status and its dead letters say why")
    if as_json:
        return print_json({"rows": size, "reward": loader.reward, "skipped": grown})
    print(
        f"Loaded {counted(size, kind[:-1])}"
        + f", with a reward of {loader.reward:,.2f} in all." * bool(given.reward)
        + "." * (not given.reward)
    )
    if "repeated" in grown:
        print(f"{counted(grown['repeated'], 'record')} had been loaded before, and count once.")
    return None


def _counts(learner: RemoteLearner) -> dict[str, int]:
    """What the learner has left out, once it has filed all that it was sent."""
    while (answer := msgspec.json.decode(learner.request("filed")))["skipped"] is None:
        time.sleep(0.1)
    return answer["skipped"]
