"""Decisions and outcomes in columns, and the pool that keeps their labels while they wait to be stitched."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from spdstream.data.cells import MAX_FIELDS
from spdstream.data.columns import Coded, joined, unlabelled
from spdstream.data.frame import Frame, join_frames
from spdstream.data.labels import Label
from spdstream.runtime.storage import StateDict

# A sighting has a state and no action. A gap is a refused row, across which nothing may be stitched.
GAP, DECISION, SIGHTING, OUTCOME = range(4)
LABELS = ("state", "action")
_PROBABILITY = "\0probability"
# `number` is the row's --step, and `cluster` what it was drawn with. `cut` means that what follows is another episode,
# `raw` that the state has raw fields, and `dated` that an outcome has a date and no time. The labels are numbers in a
# pool. The stitcher notes `since` when a row waits: for its next if it is `leaving`, and its previous if `arriving`.
EVENT = np.dtype(
    [(name, "i8") for name in ("unit", "number", "cluster")]
    + [(name, "f8") for name in ("time", "since", "reward")]
    + [(name, "i4") for name in LABELS]
    + [("kind", "i1")]
    + [(name, "?") for name in ("done", "cut", "raw", "dated", "leaving", "arriving")],
    align=True,
)


def chosen(rows: np.ndarray, which: np.ndarray) -> np.ndarray:
    """`rows[which]`, which NumPy would copy field by field."""
    which = np.flatnonzero(which) if which.dtype == bool else which
    return words(rows).take(which, axis=0).view(EVENT).ravel()


def words(rows: np.ndarray) -> np.ndarray:
    return rows.view(np.int64).reshape(-1, EVENT.itemsize // 8)


def with_chances(fields: Frame, probability: np.ndarray) -> Frame:
    """A logged probability waits with its row as one more cell, so that logs without one pay nothing for it."""
    return Frame((*fields.names, _PROBABILITY), np.column_stack([fields.cells, probability]), fields.texts)


def without_chances(fields: Frame) -> tuple[Frame, np.ndarray | None]:
    if _PROBABILITY not in fields.names:
        return fields, None
    return fields.under(tuple(name for name in fields.names if name != _PROBABILITY)), fields.column(_PROBABILITY)


def widened(cells: np.ndarray, width: int) -> np.ndarray:
    """With missing values in the fields that the pool has met since."""
    lacking = width - cells.shape[1]
    return np.pad(cells, ((0, 0), (0, lacking)), constant_values=np.nan) if lacking else cells


@dataclass(frozen=True)
class TimedRows:
    """`order` holds each one's record and its place there. `labels` are the state, the action and the offer."""

    rows: np.ndarray
    order: np.ndarray
    labels: tuple[Coded, ...]
    fields: Frame

    @classmethod
    def of(
        cls, order: np.ndarray, labels: tuple[Coded, ...] = (), fields: Frame | None = None, **columns: Any
    ) -> "TimedRows":
        """`columns` are fields of EVENT."""
        rows = np.zeros(len(order), EVENT)
        for name, column in ({"raw": fields is not None} | columns).items():
            rows[name] = column
        labels += (unlabelled(len(rows)),) * (3 - len(labels))
        return cls(rows, order, labels, Frame((), np.empty((len(rows), 0)), {}) if fields is None else fields)

    @property
    def origin(self) -> np.ndarray:
        return self.order >> 24

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray) -> "TimedRows":
        labels = tuple(column[which] for column in self.labels)
        return TimedRows(chosen(self.rows, which), self.order[which], labels, self.fields[which])


def stacked(parts: Sequence[TimedRows]) -> TimedRows:
    if len(parts) == 1:
        return parts[0]
    rows = np.concatenate([words(part.rows) for part in parts]).view(EVENT).ravel()
    labels = tuple(map(joined, zip(*(part.labels for part in parts), strict=True)))
    return TimedRows(
        rows, np.concatenate([part.order for part in parts]), labels, join_frames([p.fields for p in parts])
    )


class LabelPool:
    """Numbers labels, and gives each raw field a column, so that a waiting row is only numbers."""

    def __init__(self) -> None:
        self._numbers: list[dict[Any, int]] = [{} for _ in LABELS]
        self._values: list[list[Any]] = [[] for _ in LABELS]
        self.names: tuple[str, ...] = ()
        self._texts: dict[float, str] = {}
        self.overflowed = 0

    def __len__(self) -> int:
        return sum(map(len, self._values)) + len(self._texts)

    def put(self, events: TimedRows) -> tuple[np.ndarray, np.ndarray]:
        """Their rows and their cells. A decision with a field past the limit is counted, and only sights its unit."""
        rows, fields = events.rows, events.fields
        for name, column, numbers, values in zip(LABELS, events.labels, self._numbers, self._values, strict=False):
            by_code = np.zeros(len(column.values), np.int32)
            used = column.used()
            labels = list(map(column.values.__getitem__, used.tolist()))
            values += (new := [label for label in dict.fromkeys(labels) if label not in numbers])
            numbers.update(zip(new, range(len(numbers), len(values)), strict=True))
            by_code[used] = list(map(numbers.__getitem__, labels))
            rows[name] = by_code[column.codes]
        names = tuple(dict.fromkeys(self.names + fields.names))
        self.names = names[:MAX_FIELDS]
        if len(names) > MAX_FIELDS:
            beyond = ~np.isnan(fields.under(names[MAX_FIELDS:]).cells).all(axis=1) & (rows["kind"] == DECISION)
            rows["kind"][beyond] = SIGHTING
            self.overflowed += int(beyond.sum())
        self._texts.update(fields.texts)
        return rows, fields.under(self.names).cells

    def labels(self, name: str, numbers: np.ndarray) -> Coded:
        column = Coded(self._values[LABELS.index(name)], numbers)
        by_number, used = np.empty(len(column.values), np.int64), column.used()
        by_number[used] = np.arange(len(used))
        return Coded(list(map(column.values.__getitem__, used.tolist())), by_number[column.codes])

    def frame(self, cells: np.ndarray) -> Frame:
        return Frame(self.names, widened(cells, len(self.names)), self._texts).trimmed()

    def events(self, rows: np.ndarray, cells: np.ndarray) -> TimedRows:
        """These rows, with only what they need of the pool."""
        labels = (*(self.labels(name, rows[name]) for name in LABELS), unlabelled(len(rows)))
        frame = self.frame(cells)
        held = tuple(name for name in frame.names if not np.isnan(frame.column(name)).all())
        return TimedRows(rows, np.arange(len(rows)) << 24, labels, frame.under(held))


def dumped(events: TimedRows) -> StateDict:
    """Of events that a pool gave."""
    rows = events.rows
    for name, column in zip(LABELS, events.labels, strict=False):
        rows[name] = column.codes
    labels = msgspec.json.encode([column.values for column in events.labels[:2]])
    return {"rows": words(rows), "fields": events.fields.dump(), "labels": labels}


def restored(tree: StateDict) -> TimedRows:
    rows = np.array(tree["rows"], np.int64).view(EVENT).ravel()
    values = msgspec.json.decode(tree["labels"], type=list[list[Label | None]])
    labels = (*(Coded(own, rows[name].copy()) for name, own in zip(LABELS, values, strict=True)), unlabelled(len(rows)))
    return TimedRows(rows, np.arange(len(rows)) << 24, labels, Frame.restored(tree["fields"]))
