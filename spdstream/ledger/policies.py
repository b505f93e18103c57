"""Every policy that made a decision in the ledger. Versions that decide alike share one stored snapshot."""

import gzip
import hashlib
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from spdstream.ledger.schema import DAY
from spdstream.policy import Policy
from spdstream.runtime.storage import private_file

_LISTED = 1000


class PolicyArchive:
    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self.reopen()

    def reopen(self) -> None:
        """The file may have been restored from a backup."""
        private_file(self._path)
        with self._lock:
            self._database = sqlite3.connect(self._path, check_same_thread=False)
        with self._using() as database:
            database.executescript(
                """PRAGMA auto_vacuum = FULL;
                PRAGMA secure_delete = ON;
                CREATE TABLE IF NOT EXISTS contents (digest BLOB PRIMARY KEY, snapshot BLOB NOT NULL);
                CREATE TABLE IF NOT EXISTS versions (
                    version INTEGER PRIMARY KEY, digest BLOB NOT NULL, published REAL NOT NULL,
                    transitions INTEGER NOT NULL, used INTEGER NOT NULL DEFAULT 0
                );"""
            )

    @property
    def size(self) -> int:
        return self._path.stat().st_size

    def add(self, policy: Policy, document: bytes) -> None:
        """Raises `OSError` if it cannot be kept."""
        digest = content_digest(policy)
        with self._using() as database:
            if not database.execute("SELECT 1 FROM contents WHERE digest = ?", [digest]).fetchone():
                database.execute("INSERT INTO contents VALUES (?, ?)", [digest, gzip.compress(document, 3)])
            version = [policy.version, digest, time.time(), policy.transitions]
            database.execute("INSERT OR IGNORE INTO versions VALUES (?, ?, ?, ?, 0)", version)

    def find(self, version: int) -> Policy | None:
        query = "SELECT snapshot, transitions FROM versions JOIN contents USING (digest) WHERE version = ?"
        with self._using() as database:
            found = database.execute(query, [min(version, 2**63 - 1)]).fetchone()
        return found and Policy.from_json(gzip.decompress(found[0])).amended(version=version, transitions=found[1])

    def listed(self, before: int) -> list[dict[str, Any]]:
        """The first version of each content that is older than `before`, newest first."""
        query = f"""
            SELECT min(version), strftime('%Y-%m-%dT%H:%M:%SZ', published, 'unixepoch'), transitions, length(snapshot)
            FROM versions JOIN contents USING (digest) WHERE version < ?
            GROUP BY digest ORDER BY 1 DESC LIMIT {_LISTED}"""
        with self._using() as database:
            rows = database.execute(query, [before]).fetchall()
        names = ("version", "published_at", "transitions", "bytes")
        return [dict(zip(names, row, strict=True)) | {"change": None} for row in rows]

    def keep_only(self, used: Iterable[int]) -> None:
        """A version stays for a day after the next replaced it, as its decisions may still be on their way."""
        with self._using() as database:
            database.execute("UPDATE versions SET used = 0 WHERE used")
            database.executemany("UPDATE versions SET used = 1 WHERE version = ?", ([version] for version in used))
            replaced = "SELECT max(version) FROM versions WHERE published < ?"
            database.execute(f"DELETE FROM versions WHERE NOT used AND version < ({replaced})", [time.time() - DAY])
            database.execute("DELETE FROM contents WHERE digest NOT IN (SELECT digest FROM versions)")

    def contents(self) -> Iterator[Policy]:
        return (policy for _, policy in self._by_digest())

    def revise(self, change: Callable[[Policy], Policy]) -> None:
        """Leaves no trace in the file of what `change` takes out."""
        for digest, policy in self._by_digest():
            if (changed := change(policy)) is not policy:
                with self._using() as database:
                    row = [gzip.compress(changed.to_json(), 3), digest]
                    database.execute("UPDATE contents SET snapshot = ? WHERE digest = ?", row)
        with self._using() as database:
            database.execute("VACUUM")

    def serialized(self) -> bytes:
        with self._using() as database:
            return database.serialize()

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _by_digest(self) -> Iterator[tuple[bytes, Policy]]:
        query, digest = "SELECT digest, snapshot FROM contents WHERE digest > ? ORDER BY digest LIMIT 1", b""
        while True:
            with self._using() as database:
                if not (row := database.execute(query, [digest]).fetchone()):
                    return
            digest = row[0]
            yield digest, Policy.from_json(gzip.decompress(row[1]))

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            raise OSError(f"{self._path}: {error}") from None


def content_digest(policy: Policy) -> bytes:
    """Of what decides the learned arm's actions. Counts and estimates change at every version, and are left out."""
    snapshot = policy.snapshot
    entries = [(e.state, e.period, e.actions, e.probabilities, policy.lookup.has_evidence(e)) for e in snapshot.states]
    content = [snapshot.recipe, snapshot.splits, snapshot.gate, snapshot.fallback.actions, entries]
    return hashlib.sha256(msgspec.json.encode(content)).digest()[:16]
