"""Decisions and outcomes in columns, and the pool that keeps their labels while they wait to be joined."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from spdstream.data.cells import MAX_FIELDS
from spdstream.data.columns import Coded, joined, unlabelled
from spdstream.data.frame import Frame, join_frames
from spdstream.data.keys import keys_within
from spdstream.data.labels import Label
from spdstream.data.transition import Offer
from spdstream.runtime.storage import Tree

# A sighting has a state and no action. The joiner makes a decision OPEN, and an outcome SPENT once it is credited.
FREE, OPEN, DECISION, SIGHTING, OUTCOME, SPENT = range(6)
LABELS = ("state", "action", "offer")
# `named` is the key of a decision's name, on it and on the outcomes that name it. `cut` means that what follows is
# another episode, and `raw` that the state has raw fields. The labels are numbers in a pool, and the four links are
# the joiner's.
EVENT = np.dtype(
    [("unit", "i8"), ("named", "i8"), ("time", "f8"), ("reward", "f8")]
    + [(name, "i4") for name in (*LABELS, "before", "after", "older", "newer")]
    + [("kind", "i1"), ("done", "?"), ("cut", "?"), ("raw", "?")]
)


def chosen(rows: np.ndarray, which: np.ndarray) -> np.ndarray:
    """`rows[which]`, which NumPy would copy field by field."""
    which = np.flatnonzero(which) if which.dtype == bool else which
    return rows.view(np.int64).reshape(-1, EVENT.itemsize // 8).take(which, axis=0).view(EVENT).ravel()


def no_fields(size: int) -> Frame:
    return Frame((), np.empty((size, 0)), {})


@dataclass(frozen=True)
class Events:
    """Each came from the record `origin`, and sorts by `order`. `ids` are the keys by which repeats are known."""

    rows: np.ndarray
    origin: np.ndarray
    order: np.ndarray
    ids: np.ndarray
    labels: tuple[Coded, ...]
    fields: Frame

    @classmethod
    def of(
        cls,
        origin: np.ndarray,
        order: np.ndarray,
        ids: np.ndarray,
        labels: tuple[Coded, ...] = (),
        fields: Frame | None = None,
        **columns: Any,
    ) -> "Events":
        """`columns` are fields of EVENT. Both `ids` and `named` need only be unique within a unit."""
        rows = np.zeros(len(origin), EVENT)
        for name, column in ({"raw": fields is not None} | columns).items():
            rows[name] = column
        rows["named"] = keys_within(rows["unit"], rows["named"])
        ids = keys_within(rows["unit"] + (rows["kind"] == OUTCOME), ids)
        labels += (unlabelled(len(rows)),) * (len(LABELS) - len(labels))
        return cls(rows, origin, order, ids, labels, no_fields(len(rows)) if fields is None else fields)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray) -> "Events":
        columns = (self.origin[which], self.order[which], self.ids[which])
        return Events(chosen(self.rows, which), *columns, tuple(c[which] for c in self.labels), self.fields[which])


def in_order(parts: Sequence[Events]) -> Events:
    if len(parts) == 1:
        return parts[0]
    rows, origin, order, ids = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("rows", "origin", "order", "ids")
    )
    labels = tuple(joined([part.labels[place] for part in parts]) for place in range(len(LABELS)))
    events = Events(rows, origin, order, ids, labels, join_frames([part.fields for part in parts]))
    return events[np.argsort(events.order, kind="stable")]


class LabelPool:
    """Numbers labels, and gives each raw field a column, so that a waiting event is only numbers."""

    def __init__(self) -> None:
        self._numbers: list[dict[Any, int]] = [{} for _ in LABELS]
        self._values: list[list[Any]] = [[] for _ in LABELS]
        self.names: tuple[str, ...] = ()
        self._texts: dict[float, str] = {}
        self.overflowed = 0

    def __len__(self) -> int:
        return sum(map(len, self._values)) + len(self._texts)

    def put(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        """Their rows and their cells. A decision with a field past the limit is counted, and only sights its unit."""
        rows, fields = events.rows, events.fields
        for name, column, numbers, values in zip(LABELS, events.labels, self._numbers, self._values, strict=True):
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
            rows["kind"][beyond], self.overflowed = SIGHTING, self.overflowed + int(beyond.sum())
        self._texts.update(fields.texts)
        return rows, fields.under(self.names).cells

    def labels(self, name: str, rows: np.ndarray) -> Coded:
        column = Coded(self._values[LABELS.index(name)], rows[name])
        by_number, used = np.empty(len(column.values), np.int64), column.used()
        by_number[used] = np.arange(len(used))
        return Coded(list(map(column.values.__getitem__, used.tolist())), by_number[column.codes])

    def frame(self, cells: np.ndarray) -> Frame:
        return Frame(self.names, cells, self._texts).trimmed()

    def dump(self, rows: np.ndarray, cells: np.ndarray) -> Tree:
        """These events, with only what they need of the pool."""
        labels, frame = [self.labels(name, rows) for name in LABELS], self.frame(cells)
        for name, column in zip(LABELS, labels, strict=True):
            rows[name] = column.codes
        held = tuple(name for name, empty in zip(frame.names, np.isnan(cells).all(axis=0), strict=True) if not empty)
        return {
            "rows": rows,
            "fields": frame.under(held).dump(),
            "labels": msgspec.json.encode([c.values for c in labels]),
        }

    def restore(self, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
        shape = tuple[list[Label | None], list[Label | None], list[Offer | None]]
        rows = tree["rows"].astype(EVENT)
        values: Any = msgspec.json.decode(tree["labels"], type=shape)
        labels = tuple(Coded(own, rows[name].copy()) for name, own in zip(LABELS, values, strict=True))
        unused = np.zeros(len(rows), np.int64)
        return self.put(Events(rows, unused, unused, unused, labels, Frame.restored(tree["fields"])))
