"""Watches the first rows of a log for signs that its fields were misunderstood."""

import time
from collections import Counter

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.labels import Label, as_argument, label_key
from spdstream.data.limits import Limits, quoted
from spdstream.data.transition import listed
from spdstream.forecast.identity import identity_doubts
from spdstream.forecast.survey import Doubt
from spdstream_connectors.mapping.counted_time import COUNTS_BELOW
from spdstream_connectors.mapping.dates import Dates
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.layout import Layout
from spdstream_connectors.mapping.roles import RoleReader, Table

ROWS = 20_000
_YEAR = 365.25 * 86_400
_FIRST_PLAUSIBLE, _FURTHEST_AHEAD = 20 * _YEAR, 5 * _YEAR  # 1990, and from now
_SENTINELS = [-99, -999, -9999, -99999, -999999, 9999, 99999, 999999]
_SENTINEL_BEYOND = 5  # times the size of any other reward
_UNUSED = {
    "cost": "looks like a cost, but is not used; add --cost {0} if the reward does not hold it already",
    "ending": "looks like an ending, but is not used; add --done {0} if it is one",
}


class Hints:
    """`warnings` may mean a wrong policy. `remarks` are only worth knowing."""

    def __init__(self, fields: Fields, limits: Limits) -> None:
        self._fields, self._limits = fields, limits
        self.rows = self._ids_checked = 0
        self.warnings: dict[str, None] = {}
        self.remarks: dict[str, None] = {}
        self.about_ids: list[Doubt] = []
        self._ids: Counter[str] = Counter()
        self._has_far_times = False
        self._doubted: dict[str, str] = {}
        self._states: set[Label] = set()
        self._arrivals: Counter[Label] = Counter()

    def observe(self, tables: list[Table], batch: Batch) -> None:
        if self.rows >= ROWS:
            return
        for table in tables:
            if not table.layout.lacking:
                self._note_unused(table.layout)
                self._note_order(first := table.only(np.arange(min(len(table.origin), ROWS))))
                self._note_far_times(first)
                self._note_ids(first)
                self._doubted |= {role: table.layout.names()[role] for role in table.layout.doubted}
            self.rows += len(table.origin)
        self._note_sentinel(batch.reward)
        if self._ids.total() > self._ids_checked * 1.1 or self.rows >= ROWS:
            self.about_ids, self._ids_checked = identity_doubts(self._ids), self._ids.total()
        if self.rows >= ROWS:
            self._ids.clear()
        if self._doubted and batch.fields is None:
            batch = batch[:ROWS]
            self._states.update(map(label_key, batch.state.tolist()))
            self._arrivals.update(map(label_key, batch.next_state[~batch.done].tolist()))

    def refuted(self) -> str | None:
        """Why a lone short name was not the state or the next state after all."""
        found = sum(count for label, count in self._arrivals.items() if label in self._states)
        if len(self._arrivals) < 2 or 2 * found >= self._arrivals.total():
            return None
        if (
            all(isinstance(label, str) for label in self._arrivals) and len(self._arrivals) < 10
        ):  # such as "won" and "lost"
            return None
        for role, others in (("next_state", " or --episode, or --one-step"), ("state", "")):
            if name := self._doubted.get(role):
                what, flag = role.replace("_", " "), role.replace("_", "-")
                why = "as most next states would never be states"
                return f"{quoted(name)} is not taken for the {what}, {why}; set --{flag}{others}"
        return None

    def _note_sentinel(self, rewards: np.ndarray) -> None:
        """A reward that recurs is never capped, so a code for "missing" would decide the policy."""
        is_code = np.isin(rewards, _SENTINELS)
        codes, others = rewards[is_code], rewards[~is_code]
        if len(codes) and len(np.unique(others)) > 1 and abs(codes[0]) > _SENTINEL_BEYOND * np.abs(others).max():
            text = f"the reward {codes[0]:g} looks like a code for a missing one; if so, leave those cells empty"
            self.warnings[text] = None

    def _note_ids(self, table: Table) -> None:
        if self._fields.episode:
            reading = RoleReader(table, self._fields, self._limits)
            passes = reading.flags("where") if self._fields.where else slice(None)
            self._ids.update(str(unit) for unit in reading.labels("episode")[passes].tolist() if unit is not None)

    def _note_unused(self, layout: Layout) -> None:
        wanted = {"cost": "cost" not in layout.roles and "reward" not in layout.formulas}
        wanted["ending"] = "done" not in layout.roles and not self._fields.one_step and self._fields.done is None
        for kind, text in _UNUSED.items():
            for path in (
                layout.idle_like(kind)[:3] if wanted[kind] and getattr(self._fields, kind, None) is None else ()
            ):
                name = ".".join(path)
                self.warnings[f"the field {quoted(name)} {text.format(as_argument(name))}"] = None
        if layout.later:
            self.warnings[
                f"{listed(layout.later)} is numbered as a later stage than the action; if it was not yet known, leave "
                "it out, or give each stage a row of its own"
            ] = None
        for path in layout.idle_like("time")[:1] if not (self._fields.time or self._fields.step) else ():
            name = quoted(".".join(path))
            self.remarks[f"The field {name} looks like a time, but is not used; see --time."] = None

    def _note_far_times(self, table: Table) -> None:
        times = RoleReader(table, self._fields, self._limits).times(Dates(self._fields.date_order))
        if times is None or self._has_far_times or not (np.abs(times) >= COUNTS_BELOW).any():
            return
        far = times[(times < _FIRST_PLAUSIBLE) | (times > time.time() + _FURTHEST_AHEAD)]
        if len(far):
            name, self._has_far_times = quoted(table.layout.names()["time"]), True
            day = np.datetime64(int(far[0]), "s").astype("datetime64[D]")
            self.warnings[f"the field {name} is read as times far from the present, such as {day}"] = None

    def _note_order(self, table: Table) -> None:
        if "unused_time" not in table.layout.roles:
            return
        reading = RoleReader(table, self._fields, self._limits)
        last: dict[Label, float] = {}
        times, back, forth = reading.times(Dates(self._fields.date_order), "unused_time"), 0, 0
        for episode, at in zip(
            reading.labels("episode").tolist(), [] if times is None else times.tolist(), strict=False
        ):
            earlier, last[episode] = last.get(episode, at), at
            back, forth = back + (at < earlier), forth + (at > earlier)
        if back > 0.02 * forth:
            name = ".".join(table.layout.roles["unused_time"][0])
            how = "runs backwards" if back > 9 * forth else "is out of order"
            cure = f"whose rows are taken in order; add --time {as_argument(name)}"
            self.warnings[f"the field {quoted(name)} {how} within episodes, {cure}"] = None
