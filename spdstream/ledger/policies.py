"""Every policy that made a decision in the ledger. Versions that decide alike share one stored snapshot.

A table is stored as the states that decide otherwise than in its `base`, until those add up to a whole one. So the
counts and estimates of a stored state may be those of an earlier version, and its probabilities a percent off.
"""

import gzip
import hashlib
import sqlite3
import threading
import time
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from spdstream.data.labels import label_key
from spdstream.ledger.schema import DAY
from spdstream.policy import Policy
from spdstream.policy.snapshot import Entry, decode_snapshot
from spdstream.runtime.storage import private_file

_LISTED = 1000
_ALIKE = 0.01  # every probability of a table drifts a little with any new record
_CHAIN = """
    WITH RECURSIVE chain (snapshot, base, depth) AS (
        SELECT snapshot, base, 0 FROM contents WHERE digest = ?
        UNION ALL SELECT contents.snapshot, contents.base, depth + 1 FROM chain JOIN contents ON digest = chain.base
    ) SELECT snapshot FROM chain ORDER BY depth DESC"""
_DROP_UNNEEDED = """
    DELETE FROM contents WHERE digest NOT IN (
        WITH RECURSIVE needed (digest) AS (
            SELECT digest FROM versions UNION SELECT base FROM needed JOIN contents USING (digest) WHERE base NOT NULL
        ) SELECT digest FROM needed
    )"""


class _Choice(NamedTuple):
    """What decides the learned arm's action in a state. Counts and estimates change at every version."""

    ranking: bytes
    probabilities: tuple[float, ...]

    def is_like(self, other: "_Choice | None") -> bool:
        if other is None or other.ranking != self.ranking:
            return False
        return all(abs(p - q) <= _ALIKE for p, q in zip(self.probabilities, other.probabilities, strict=True))


class _Content(NamedTuple):
    """`frame` is what decides beside the states. `room` is the bytes of changes that may still rest on it."""

    digest: bytes
    frame: bytes
    choices: dict[object, _Choice]
    room: int = 0


class PolicyArchive:
    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self.reopen()

    def reopen(self) -> None:
        """The file may have been restored from a backup."""
        private_file(self._path)
        with self._lock:
            self._database = sqlite3.connect(self._path, check_same_thread=False)
            self._base: _Content | None = None  # the one stored last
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
            if not database.execute("SELECT 1 FROM pragma_table_info('contents') WHERE name = 'base'").fetchone():
                database.execute("ALTER TABLE contents ADD COLUMN base BLOB")

    @property
    def size(self) -> int:
        return self._path.stat().st_size

    def add(self, policy: Policy, document: bytes) -> None:
        """Raises `OSError` if it cannot be kept."""
        content = _content(policy)
        with self._using() as database:
            digest = content.digest
            if not _holds(database, digest):
                self._base = self._store(database, policy, document, content)
                digest = self._base.digest
            version = [policy.version, digest, time.time(), policy.transitions]
            database.execute("INSERT OR IGNORE INTO versions VALUES (?, ?, ?, ?, 0)", version)

    def find(self, version: int) -> Policy | None:
        query = "SELECT digest, transitions FROM versions WHERE version = ?"
        with self._using() as database:
            found = database.execute(query, [min(version, 2**63 - 1)]).fetchone()
            chain = database.execute(_CHAIN, found[:1]).fetchall() if found else []
        entries: dict[object, Entry] = {}
        if not chain:
            return None
        for (stored,) in chain:
            snapshot = decode_snapshot(gzip.decompress(stored))
            entries |= {_key(entry): entry for entry in snapshot.states}
        return Policy(replace(snapshot, states=tuple(entries.values()), version=version, transitions=found[1]))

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
            marked = {version for (version,) in database.execute("SELECT version FROM versions WHERE used")}
            flipped = ([version] for version in marked.symmetric_difference(used))
            database.executemany("UPDATE versions SET used = NOT used WHERE version = ?", flipped)
            replaced = "SELECT max(version) FROM versions WHERE published < ?"
            database.execute(f"DELETE FROM versions WHERE NOT used AND version < ({replaced})", [time.time() - DAY])
            database.execute(_DROP_UNNEEDED)

    def contents(self) -> Iterator[Policy]:
        """As they are stored, so a table may list only some states. Together they name all that any version does."""
        return (policy for _, policy in self._by_digest())

    def revise(self, change: Callable[[Policy], Policy]) -> None:
        """Leaves no trace in the file of what `change` takes out. It must treat each state of a table on its own."""
        for digest, policy in self._by_digest():
            if (changed := change(policy)) is not policy:
                with self._using() as database:
                    row = [gzip.compress(changed.to_json(), 3), digest]
                    database.execute("UPDATE contents SET snapshot = ? WHERE digest = ?", row)
        with self._using() as database:
            self._base = None
            database.execute("VACUUM")

    def serialized(self) -> bytes:
        with self._using() as database:
            return database.serialize()

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _store(self, database: sqlite3.Connection, policy: Policy, document: bytes, new: _Content) -> _Content:
        insert, base = "INSERT INTO contents (digest, snapshot, base) VALUES (?, ?, ?)", self._base
        if (
            base
            and base.frame == new.frame
            and base.choices.keys() <= new.choices.keys()
            and _holds(database, base.digest)
        ):
            changed = {key: choice for key, choice in new.choices.items() if not choice.is_like(base.choices.get(key))}
            if not changed:
                return base
            states = tuple(entry for entry in policy.snapshot.states if _key(entry) in changed)
            changes = msgspec.json.encode(replace(policy.snapshot, states=states))
            if len(changes) < base.room:
                database.execute(insert, [new.digest, gzip.compress(changes, 3), base.digest])
                return new._replace(choices=base.choices | changed, room=base.room - len(changes))
        database.execute(insert, [new.digest, gzip.compress(document, 3), None])
        return new._replace(room=0 if policy.rules else len(document))  # part of a tree is no snapshot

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


def _holds(database: sqlite3.Connection, digest: bytes) -> bool:
    return bool(database.execute("SELECT 1 FROM contents WHERE digest = ?", [digest]).fetchone())


def _key(entry: Entry) -> object:
    return label_key(entry.state), entry.period


def _choice(policy: Policy, entry: Entry) -> _Choice:
    scores = sorted(score for score in entry.scores if score is not None)
    ranks = [None if score is None else bisect(scores, score) for score in entry.scores]
    likeliest = entry.probabilities.index(max(entry.probabilities))
    ranking = [entry.actions, likeliest, ranks, bool(entry.candidate), policy.lookup.has_evidence(entry)]
    return _Choice(msgspec.json.encode(ranking), entry.probabilities + entry.candidate)


def _content(policy: Policy) -> _Content:
    snapshot = policy.snapshot
    further = [snapshot.memory.policy.splits] if snapshot.memory and snapshot.memory.policy else []
    frame = msgspec.json.encode([snapshot.recipe, snapshot.splits, snapshot.gate, snapshot.fallback.actions, *further])
    choices = {_key(entry): _choice(policy, entry) for entry in snapshot.states}
    labels = [(entry.state, entry.period) for entry in snapshot.states]
    return _Content(
        hashlib.sha256(msgspec.json.encode([frame, labels, [*choices.values()]])).digest()[:16], frame, choices
    )
