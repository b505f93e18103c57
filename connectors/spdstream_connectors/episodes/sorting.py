"""Puts rows in the order of their times, by merging runs that are each in order."""

import math
import tempfile
from collections.abc import Iterator

import numpy as np

from spdstream_connectors.episodes.events import EVENT, chosen, widened, words

Run = tuple[np.ndarray, np.ndarray]  # rows and cells, as a pool gives them

_AT_ONCE = 1 << 16
_MOST_RUNS = 64
_BYTES_IN_MEMORY = 64 << 20


class Sorter:
    """Rows of one moment keep their order. `on_disk`, they may be more than memory holds."""

    def __init__(self, on_disk: bool) -> None:
        self._on_disk = on_disk
        self._runs: list[Run] = []
        self._written = 0  # how many of the runs lie on disk

    def __len__(self) -> int:
        return sum(len(rows) for rows, _ in self._runs)

    def add(self, rows: np.ndarray, cells: np.ndarray) -> None:
        self._runs.append(merged([(rows, cells)]))
        recent = self._runs[self._written :]
        if self._on_disk and sum(rows.nbytes + cells.nbytes for rows, cells in recent) > _BYTES_IN_MEMORY:
            rows, cells = merged(recent)
            self._runs[self._written :] = [(_mapped(words(rows)).view(EVENT).ravel(), _mapped(cells))]
            self._written += 1
        elif len(recent) > _MOST_RUNS:
            self._runs[self._written :] = [merged(recent)]

    def held(self) -> Run:
        return merged(self._runs)

    def take(self, until: float, most: float = math.inf) -> Iterator[Run]:
        """The rows up to that time, and the earliest of the rest while over `most` are held, in parts."""
        while self._runs:
            step = max(_AT_ONCE // len(self._runs), 256)
            if (excess := len(self) - most) > 0:
                bound = min(rows["time"][int(min(step, excess, len(rows))) - 1] for rows, _ in self._runs)
            else:
                bound = min([until, *(rows["time"][step] for rows, _ in self._runs if len(rows) > step)])
            cuts = [(*run, np.searchsorted(run[0]["time"], bound, "right")) for run in self._runs]
            if not (due := [(rows[:cut], cells[:cut]) for rows, cells, cut in cuts if cut]):
                return
            self._runs = [(rows[cut:], cells[cut:]) for rows, cells, cut in cuts if cut < len(rows)]
            yield merged(due)


def merged(runs: list[Run]) -> Run:
    runs = runs or [(np.empty(0, EVENT), np.empty((0, 0)))]
    width = max(cells.shape[1] for _, cells in runs)
    rows = np.concatenate([words(rows) for rows, _ in runs]).view(EVENT).ravel()
    order = np.argsort(rows["time"], kind="stable")
    return chosen(rows, order), np.concatenate([widened(cells, width) for _, cells in runs]).take(order, axis=0)


def _mapped(array: np.ndarray) -> np.ndarray:
    """A copy in a file that has no name, and goes when the copy does."""
    if not array.size:
        return array
    with tempfile.TemporaryFile() as file:
        file.write(array.data)  # unlike a write through the map, this reports a full disk
        file.flush()
        return np.asarray(np.memmap(file, array.dtype, "r", shape=array.shape))
