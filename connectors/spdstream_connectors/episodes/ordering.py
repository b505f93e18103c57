"""Sorts a file's decisions and outcomes by time, on disk, so that the file may be larger than memory."""

import sqlite3
from collections.abc import Iterator

import numpy as np

from spdstream_connectors.episodes.events import EVENT, OUTCOME

_ROWS = 50_000


class Ordering:
    """Events are as a pool gives them: rows, and cells that may grow wider from one call to the next."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")  # a temporary file, which SQLite deletes
        self._database.execute("CREATE TABLE events (time REAL, is_outcome INT, named INT, body BLOB)")
        self._width = 0

    def add(self, rows: np.ndarray, cells: np.ndarray) -> None:
        self._width, bodies = (
            cells.shape[1],
            np.hstack([rows.view(np.uint8).reshape(len(rows), -1), np.ascontiguousarray(cells).view(np.uint8)]),
        )
        columns = (rows["time"], rows["kind"] == OUTCOME, rows["named"], bodies.view(f"V{bodies.shape[1]}").ravel())
        self._database.executemany(
            "INSERT INTO events VALUES (?, ?, ?, ?)", zip(*(c.tolist() for c in columns), strict=True)
        )

    def in_order(self, look_ahead: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows of one moment keep the file's order.

        An outcome that names its decision comes right after it, and is discounted by the time that it was moved back.
        """
        run, size = self._database.execute, EVENT.itemsize + 8 * self._width
        run("CREATE INDEX named ON events (named) WHERE named <> 0 AND NOT is_outcome")
        run(
            """UPDATE events SET time = coalesce(
                (SELECT min(time) FROM events AS d WHERE d.named = events.named AND d.named <> 0 AND NOT d.is_outcome),
                time)
            WHERE is_outcome AND named <> 0"""
        )
        cursor = run("SELECT time, body FROM events ORDER BY time, is_outcome, rowid")
        while found := cursor.fetchmany(_ROWS):
            data = b"".join(body.ljust(size, b"\xff") for _, body in found)  # eight such bytes are a NaN
            bodies = np.frombuffer(data, np.uint8).reshape(-1, size)
            rows = bodies[:, : EVENT.itemsize].copy().view(EVENT).ravel()
            times = np.array([time for time, _ in found])
            rows["reward"] *= np.exp(-(rows["time"] - times).clip(0) / look_ahead)
            rows["time"] = times
            yield rows, np.frombuffer(bodies[:, EVENT.itemsize :].tobytes()).reshape(len(rows), self._width)
        self._database.close()
