"""A durable queue in SQLite, for transitions that arrive over HTTP."""

import sqlite3
import threading
import uuid
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from spdstream.runtime.storage import private_file
from spdstream.service.protocols import Held, Position, Records, TopicPartition, Unavailable, Values

INBOX_FORMAT = 2  # in 1, every append also wrote `next_position`
STREAM = TopicPartition("(inbox)", 0)  # no Kafka topic can have this name
_POLL_RECORDS = 50_000
_POLL_BYTES = 16 << 20


class Inbox:
    """Records stay until the previous checkpoint has passed them, so that either checkpoint can catch up."""

    def __init__(self, path: Path, max_bytes: int = 256 << 20) -> None:
        self.trouble: str | None = None
        self._max_bytes, self._lock = max_bytes, threading.Lock()
        private_file(path)  # SQLite gives its journals the same mode
        try:
            self._database = sqlite3.connect(path, check_same_thread=False)
            self._open(path)
        except sqlite3.Error as error:
            raise ValueError(f"the inbox {path} cannot be opened: {error}") from None
        self._next, self._paused = 0, False

    def _open(self, path: Path) -> None:
        run = self._database.execute
        if (found := run("PRAGMA user_version").fetchone()[0]) > INBOX_FORMAT:
            raise ValueError(f"{path} has format {found}, from a newer spdstream; upgrade to read it")
        if not found:  # so that the file shrinks after a backlog; only an empty database takes this
            run("PRAGMA auto_vacuum = FULL")
        for setting in (
            "journal_mode = WAL",
            "synchronous = FULL",
            "secure_delete = ON",
            f"journal_size_limit = {4 << 20}",
        ):
            run(f"PRAGMA {setting}")
        if not found:
            self._database.executescript(
                f"""BEGIN;
                CREATE TABLE records (position INTEGER PRIMARY KEY, value BLOB NOT NULL);
                CREATE TABLE inbox (identity TEXT NOT NULL, next_position INTEGER NOT NULL);
                INSERT INTO inbox VALUES ('{uuid.uuid4()}', 0);
                PRAGMA user_version = {INBOX_FORMAT};
                COMMIT;"""
            )
        elif found < INBOX_FORMAT:
            run(f"PRAGMA user_version = {INBOX_FORMAT}")
        after_the_last = "SELECT coalesce(max(position) + 1, 0) FROM records"
        self._identity, self._end = run(
            f"SELECT identity, max(next_position, ({after_the_last})) FROM inbox"
        ).fetchone()
        self._bytes = self._size_before(self._end)

    def append(self, values: Sequence[bytes]) -> int:
        """Return the position after them once all are on disk, or raise `Unavailable` having stored none."""
        size = sum(map(len, values))
        with self._lock:
            if size and self._bytes and self._bytes + size > self._max_bytes:
                raise Unavailable(f"the inbox is past the limit max_inbox_bytes ({self._max_bytes}); try again shortly")
            try:
                with self._database:
                    self._database.executemany("INSERT INTO records VALUES (?, ?)", enumerate(values, self._end))
            except sqlite3.Error as error:
                self.trouble = f"the inbox cannot be written: {error}"
                raise Unavailable(self.trouble) from None
            self._end, self._bytes, self.trouble = self._end + len(values), self._bytes + size, None
            return self._end

    def start(self, positions: Mapping[TopicPartition, Position]) -> None:
        self._next = self.offset(positions)

    def poll(self) -> list[Records]:
        if self._next >= self._end or self._paused:
            return []
        offsets, values, size = [], [], 0
        with self._lock:
            query = "SELECT position, value FROM records WHERE position >= ? ORDER BY position LIMIT ?"
            cursor = self._database.execute(query, [self._next, _POLL_RECORDS])
            for offset, value in cursor:
                offsets.append(offset)
                values.append(value)
                if (size := size + len(value)) > _POLL_BYTES:
                    break
            cursor.close()
            after = offsets[-1] + 1 if offsets else self._end
        missed, self._next = after - self._next - len(offsets), after
        return [Records(STREAM, Values.of(values), np.array(offsets), Position(self._identity, after), missed)]

    def lag(self, positions: Mapping[TopicPartition, Position]) -> dict[TopicPartition, int]:
        return {STREAM: self._end - self.offset(positions)}

    def held(self) -> Mapping[TopicPartition, Held]:
        return {}

    def pause(self, streams: Collection[TopicPartition]) -> None:
        self._paused = STREAM in streams

    def checkpointed(
        self, latest: Mapping[TopicPartition, Position], previous: Mapping[TopicPartition, Position]
    ) -> None:
        passed = self.offset(previous)
        with self._lock:
            try:
                size = self._size_before(passed)
                with self._database:
                    self._database.execute("DELETE FROM records WHERE position < ?", [passed])
                    self._database.execute("UPDATE inbox SET next_position = ?1 WHERE next_position < ?1", [passed])
                self._bytes -= size
                if size:  # or the journal would keep an erased unit's late record
                    self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            except sqlite3.Error as error:
                self.trouble = f"the inbox cannot be trimmed: {error}"

    def scrub(self) -> None:
        with self._lock:
            try:
                self._database.execute("VACUUM")
                self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            except sqlite3.Error as error:
                raise OSError(f"the inbox cannot be rewritten: {error}") from None

    def serialized(self) -> bytes:
        with self._lock:
            return self._database.serialize()

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def offset(self, positions: Mapping[TopicPartition, Position]) -> int:
        identity, offset = positions.get(STREAM, Position("", 0))[:2]
        return min(offset, self._end) if identity == self._identity else 0

    def _size_before(self, offset: int) -> int:
        query = "SELECT total(length(value)) FROM records WHERE position < ?"
        return int(self._database.execute(query, [offset]).fetchone()[0])
