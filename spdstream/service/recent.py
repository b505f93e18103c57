"""Each unit's latest records, where a request can find them at once. The ledger has them all, and can refill this."""

import sqlite3
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from spdstream.ledger import parts
from spdstream.ledger.dating import midnights
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.schema import conformed, seconds_of, start_of
from spdstream.runtime.storage import private_file
from spdstream.service.protocols import Unavailable

FILE = "recent.sqlite"
KEPT_DECISIONS = 64  # of each unit. Older ones have faded from every sum
_LAYOUT = 1
_WITH_STATES = 16  # running means fade faster
_TRIMMED_ONCE_IN = 16  # records of a unit


class Record(NamedTuple):
    """A decision, or an outcome if it has no `draw`. `amount` is the outcome's reward, or else the action's cost.

    `turn` rises with each record's arrival. A decision has an `arm` if `decide` made it. An outcome `names` its
    decision. `answer` is what this service told the caller, and `unsent` the record until the ledger's side has it.
    """

    unit: int
    id: str
    time: float
    draw: str | None
    state: str | None = None
    amount: float = 0.0
    arm: str | None = None
    done: bool = False
    names: str | None = None
    answer: bytes | None = None
    unsent: bytes | None = None
    turn: int = 0


_COLUMNS = ", ".join(Record._fields)
_PLACES = ", ".join(f"?{place + 1}" for place in range(len(Record._fields)))
_INSERT = f"INSERT INTO records (decides, {_COLUMNS}) VALUES (?4 IS NOT NULL, {_PLACES})"
_NTH_LATEST = "(SELECT time FROM records WHERE unit = ?1 AND decides ORDER BY time DESC LIMIT 1 OFFSET {})"


class RecentRecords:
    """Any thread may use it. Decisions within `keep_seconds` of a unit's latest stay, however many they are."""

    def __init__(self, folder: Path, ledger: LedgerFolder, zone: tzinfo, keep_seconds: float = 0.0) -> None:
        self._ledger, self._zone, self._keep_seconds = ledger, zone, keep_seconds
        self._lock, self._path = threading.RLock(), folder / FILE
        self._first_day = ledger.parts[0].day if ledger.parts else None
        stamp = repr((_LAYOUT, ledger.manifest.identity, str(zone), keep_seconds))
        try:
            self._open()
            is_current = self._database.execute("SELECT stamp FROM about").fetchone() == (stamp,)
        except sqlite3.DatabaseError:
            is_current = False
        if not is_current:
            self._refill(stamp)
        self._turn = self._database.execute("SELECT turn FROM about").fetchone()[0]

    @contextmanager
    def changing(self) -> Iterator[None]:
        """One durable transaction, during which no other thread reads. Raises `Unavailable` having stored nothing."""
        with self._lock:
            try:
                with self._database:
                    yield
                    self._database.execute("UPDATE about SET turn = ?", [self._turn])
            except sqlite3.Error as error:
                raise Unavailable(f"the units' latest records cannot be kept: {error}") from None

    def of_unit(self, unit: int) -> list[Record]:
        """In the order of time. Call it while `changing`."""
        query = f"SELECT {_COLUMNS} FROM records WHERE unit = ? ORDER BY time, decides DESC, turn"
        return list(map(Record._make, self._database.execute(query, [unit])))

    def put(self, record: Record) -> None:
        """Call it while `changing`."""
        self._turn += 1
        self._database.execute(_INSERT, record._replace(turn=self._turn))

    def take_back(self, records: Iterable[Record]) -> None:
        """Decisions that could not be recorded, and so were never given."""
        with self.changing():
            query = "DELETE FROM records WHERE unit = ? AND decides AND id = ? AND unsent IS NOT NULL"
            self._database.executemany(query, [record[:2] for record in records])

    def add(self, tables: Iterable[pa.Table]) -> None:
        """Records in the ledger's columns. One that is here already keeps its turn and its answer."""
        table = pa.concat_tables(map(conformed, tables)).sort_by([("arrived", "ascending"), ("position", "ascending")])
        with self.changing():
            records = self._records(table.filter(~parts.is_erased(table, self._ledger.manifest)))
            update = "ON CONFLICT DO UPDATE SET amount = excluded.amount, unsent = NULL"
            self._database.executemany(f"{_INSERT} {update}", records)
            self._trim({record.unit for record in records if hash(record[:2]) % _TRIMMED_ONCE_IN == 0})

    def forget(self, units: Collection[int] = (), before: float | None = None) -> None:
        """These units, and the records before that time. Nothing of them stays in the files."""
        with self.changing():
            self._database.executemany("DELETE FROM records WHERE unit = ?", [(unit,) for unit in units])
            if before is not None:
                self._database.execute("DELETE FROM records WHERE time < ?", [before])
        with self.changing():
            if units:  # a page that was split keeps copies of its rows, which no deletion overwrites
                self._database.execute("VACUUM")
            self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def follow_retention(self) -> None:
        """Forget the days that the ledger has dropped."""
        first = self._ledger.parts[0].day if self._ledger.parts else None
        if first and self._first_day and first > self._first_day:
            self.forget(before=start_of(first) - self._keep_seconds)
        self._first_day = first

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _open(self) -> None:
        private_file(self._path)
        self._database = sqlite3.connect(self._path, check_same_thread=False)
        for setting in ("journal_mode = WAL", "synchronous = FULL", "secure_delete = ON"):
            self._database.execute(f"PRAGMA {setting}")

    def _refill(self, stamp: str) -> None:
        self._database.close()
        discard(self._path.parent)
        self._open()
        self._database.executescript(
            f"""CREATE TABLE records (decides, {_COLUMNS}, PRIMARY KEY (unit, decides, id)) WITHOUT ROWID;
            CREATE TABLE about (stamp, turn);
            INSERT INTO about VALUES (NULL, 0);"""
        )
        self._turn = 0
        if not self._ledger.damage:
            for piece in parts.pieces(self._ledger.parts):
                self.add([piece])
            for file in self._ledger.incoming:
                self.add(file.tables())
            with self.changing():
                self._database.execute("UPDATE about SET stamp = ?", [stamp])

    def _records(self, table: pa.Table) -> list[Record]:
        times, names = seconds_of(table), ("kind", "unit_key", "decision_id", "outcome_id", "source", "position")
        days = midnights(times, self._zone).to_pydict()
        day_ends = dict(zip(days["midnight"], days["day_end"], strict=True))
        are_dates = self._ledger.manifest.midnights_are_dates
        rows = table.select([*names, "draw", "state", "cost", "arm", "reward", "done", "dated"]).to_pylist()
        records = []
        for row, time in zip(rows, times.tolist(), strict=True):
            unit, name, read_at = row["unit_key"], row["decision_id"], f"{row['source']}\0{row['position']}"
            self._turn += 1
            if row["kind"] == "decision":
                record = Record(unit, name or read_at, time, row["draw"], row["state"], row["cost"], row["arm"])
            elif row["kind"] == "outcome":
                time = day_ends.get(time, time) if row["dated"] or are_dates else time
                own = f"{row['outcome_id'] or read_at}\0{row['reward']}"  # a refund may have its order's id
                record = Record(unit, own, time, None, amount=row["reward"], done=row["done"], names=name)
            else:
                continue
            records.append(record._replace(turn=self._turn))
        return records

    def _trim(self, units: Collection[int]) -> None:
        old = f"min({_NTH_LATEST.format(KEPT_DECISIONS)}, {_NTH_LATEST.format(0)} - ?2)"
        self._database.executemany(
            f"DELETE FROM records WHERE unit = ?1 AND time < {old}", [(unit, self._keep_seconds) for unit in units]
        )
        faded = f"unit = ?1 AND state IS NOT NULL AND time < {_NTH_LATEST.format(_WITH_STATES)}"
        self._database.executemany(f"UPDATE records SET state = NULL WHERE {faded}", [(unit,) for unit in units])


def discard(folder: Path) -> None:
    """A service that does not keep it up must not leave it behind."""
    for path in folder.glob(f"{FILE}*"):
        path.unlink()
