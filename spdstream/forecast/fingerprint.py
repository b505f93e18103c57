"""Tells whether a log holds rows that a policy was fitted on."""

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.data.batch import Batch
from spdstream.data.frame import text_code
from spdstream.data.labels import label_key, label_text

_WINDOW, _MARKS, _MOST_ROWS = 32, 16, 200_000


class Fingerprint:
    """Hashes of runs of rows, near a log's start. Single rows recur in fresh data, but runs of them do not."""

    def __init__(self) -> None:
        self._rows: list[np.ndarray] = []

    def add(self, batch: Batch) -> None:
        if room := _MOST_ROWS - sum(map(len, self._rows)):
            batch, bits = batch[:room], np.zeros(min(len(batch), room), np.uint64)
            for labels in (batch.state, batch.action):
                codes, used = np.zeros(len(labels.values)), labels.used().tolist()
                codes[used] = [text_code(label_text(label_key(labels.values[code]))) for code in used]
                bits = mixed(bits ^ codes[labels.codes].view(np.uint64))
            self._rows.append(mixed(bits ^ (batch.reward + 0.0).view(np.uint64)))

    def marks(self) -> tuple[int, ...]:
        return tuple(self._runs()[:_MARKS].tolist())

    def holds(self, marks: tuple[int, ...]) -> bool:
        return bool(np.isin(marks, self._runs()).any())

    def _runs(self) -> np.ndarray:
        """Those that occur once and are not one row repeated, in order of their hashes."""
        rows = np.concatenate([np.zeros(0, np.uint64), *self._rows])
        size = max(len(rows) - _WINDOW + 1, 0)
        runs, changes = np.zeros(size, np.uint64), np.zeros(size, np.int64)
        for start in range(_WINDOW):
            runs, changes = (
                mixed(runs ^ rows[start : start + size]),
                changes + (rows[start : start + size] != rows[:size]),
            )
        distinct, counts = np.unique(runs[changes > _WINDOW // 2] >> np.uint64(12), return_counts=True)
        return distinct[counts == 1].astype(np.int64)
