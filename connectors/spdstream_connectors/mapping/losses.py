"""Counts, by action, the rows that are refused and those that fail --where."""

from collections import Counter

import numpy as np

from spdstream.data.columns import Coded, Problems
from spdstream.data.labels import Label, label_key
from spdstream.data.limits import Limits, Reason
from spdstream.data.transition import listed
from spdstream.forecast.losses import uneven_loss
from spdstream.forecast.survey import Doubt
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import RoleReader, Table

_WATCHED_ROWS = 500_000  # of a stream
_KNOWN_BEFOREHAND = ("state", "features", "action", "episode", "step", "time", "cluster")


def cure_for(problem: Exception) -> str | None:
    """For a row that must not simply be skipped, as what is wrong with it goes with its action or its reward."""
    text, is_missing = str(problem), getattr(problem, "reason", None) == Reason.MISSING_FIELD
    if text.startswith(("reward is missing", "cost is missing", "there is no field for reward")) or (
        is_missing and "' for reward;" in text
    ):
        return "if that means that nothing was earned, add --missing-reward 0"
    if text.startswith("action is missing"):
        return "if that means that nothing was done, give such rows an action such as none; else use --where"
    if text.startswith("there is no field"):
        return "if such records are no decisions, leave them out with --where"
    if text.startswith("probability "):
        return "if that field is not the chance that the action had, set --probability ''"
    if text.startswith(("reward ", "cost ")):
        return "mend such rows, as leaving out rows for their rewards distorts the comparison"
    return None


class Losses:
    """`unplaced` counts the refused records whose action cannot be told."""

    def __init__(self, fields: Fields, limits: Limits, whole_log: bool) -> None:
        self._fields, self._limits = fields, limits
        self._room = np.inf if whole_log else _WATCHED_ROWS
        self._passed, self._refused, self._filtered = Counter[Label](), Counter[Label](), Counter[Label]()
        self._filter_reads: set[str] = set()
        self._cure: str | None = None
        self.unplaced = 0

    def observe(self, tables: list[Table], problems: Problems) -> None:
        if self._room <= 0:
            return
        unplaced = set(problems)
        for table in tables:
            reading = RoleReader(table, self._fields, self._limits)
            action = reading.labels("action")
            is_refused = np.isin(table.origin, list(problems))
            passes = reading.flags("where") | is_refused if self._fields.where else np.ones(reading.size, bool)
            self._passed += _counted(action[passes])
            if is_refused.any():
                self._refused += _counted(action[is_refused])
                has_action = np.array([label is not None for label in action[is_refused].tolist()])
                unplaced -= set(table.origin[is_refused][has_action].tolist())
            if not passes.all() and not self._fields.has_outcome_log:  # or else the other rows may be the outcomes
                roles = table.layout.roles
                known = {path for role in _KNOWN_BEFOREHAND for path in roles.get(role, ())}
                self._filter_reads |= {".".join(path) for path in roles.get("where", ()) if path not in known}
                self._filtered += _counted(action[~passes])
            self._room -= reading.size
        self._cure = self._cure or next(filter(None, map(cure_for, problems.values())), None)
        self.unplaced += len(unplaced)

    @property
    def doubts(self) -> list[Doubt]:
        texts = []
        if refused := uneven_loss(self._passed, self._refused):
            texts.append(f"{refused}, were refused, so the lift is unsafe: {self._cure or 'mend those rows'}")
        filtered = Counter({action: self._filtered[action] for action in self._passed})
        if self._filter_reads and (uneven := uneven_loss(self._passed + filtered, filtered)):
            texts.append(
                f"{uneven}, fail --where, so the lift is unsafe. If {listed(sorted(self._filter_reads))} was known "
                "before the action, add it to --features or --state. If it follows the action, keep those rows"
            )
        return [Doubt(text, unsafe=True) for text in texts]


def _counted(action: Coded) -> Counter[Label]:
    sizes, counts = np.bincount(action.codes), Counter[Label]()
    for code in np.flatnonzero(sizes).tolist():
        if (label := action.values[code]) is not None:
            counts[label_key(label)] += int(sizes[code])
    return counts
