"""The DuckDB database that holds the ledger's tables. It uses one core, and spills past a limit on memory."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.reader import Reader
from spdstream.runtime.background import Stopped
from spdstream.runtime.storage import make_private, private_folder

_SETTINGS: dict[str, Any] = {
    "threads": 1,
    "memory_limit": "350MB",
    "autoinstall_known_extensions": False,
    "enable_external_file_cache": False,
}
# Small groups let a query skip more of the past, and a checkpoint write less of it.
_LAYOUT = "ROW_GROUP_SIZE 32768, BLOCK_SIZE 65536, STORAGE_VERSION 'latest'"


class TablesDamaged(OSError):
    pass


def table_bytes(reader: Reader) -> tuple[float, int]:
    """What the rows take, and the size of their file, which keeps deleted rows' room. DuckDB's log is left out."""
    blocks = "SELECT used_blocks * block_size, total_blocks * block_size FROM pragma_database_size()"
    ((used, whole),) = reader.rows(f"{blocks} WHERE database_name = 'ledger'")
    # Deleted rows hold their blocks, and are in this count, until some later checkpoint.
    stored = reader.value("SELECT sum(estimated_size) FROM duckdb_tables WHERE table_name IN ('steps', 'payments')")
    live = reader.value("SELECT coalesce(sum(decisions + outcomes + others), 0) FROM days")
    return used * live / max(stored, 1), whole


class Engine:
    """One thread opens, writes and discards. Any may read."""

    def __init__(self, folder: LedgerFolder) -> None:
        if "?" in str(folder.path.resolve()):
            raise ValueError(f"DuckDB cannot keep the ledger under a path with a question mark, as {folder.path} is")
        self.folder = folder
        self.stopped = threading.Event()
        self._files = [folder.path / "tables.duckdb", folder.path / "tables.duckdb.wal"]
        self._database: Any = None
        self._cursors: set[Any] = set()
        self._change = threading.Condition()

    @property
    def size(self) -> int:
        with suppress(FileNotFoundError):
            return sum(path.stat().st_size for path in self._files if path.exists())
        return 0

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        """Raises `TablesDamaged` where DuckDB cannot go on with its file, and `OSError` for a full disk."""
        import duckdb  # a service that never decides need not load it

        cursor = None
        try:
            with self._change:
                if self.stopped.is_set():
                    raise Stopped
                self._database = self._database or self._opened()
                self._cursors.add(cursor := self._database.cursor())
            cursor.execute("USE ledger; SET enable_progress_bar = false")
            yield Reader(cursor, self.folder.manifest.voids)
        except duckdb.InterruptException:
            raise Stopped from None
        except (
            duckdb.IOException,
            duckdb.FatalException,
            duckdb.InternalException,
            duckdb.SerializationException,
        ) as error:
            raise TablesDamaged(str(error).partition("\n")[0]) from None
        finally:
            with self._change:
                if cursor is not None:
                    cursor.close()
                self._cursors.discard(cursor)
                self._change.notify_all()
            for path in self._files:
                make_private(path)

    def close(self, discard: bool = False) -> None:
        """Once nobody reads. The next reader opens it again."""
        with self._change:
            self._change.wait_for(lambda: not self._cursors)
            database, self._database = self._database, None
            if database is not None:
                database.close()
            for path in self._files if discard else ():
                path.unlink(missing_ok=True)

    def stop(self) -> None:
        self.stopped.set()
        with self._change:
            for cursor in self._cursors:
                cursor.interrupt()

    def _opened(self) -> Any:
        import duckdb

        private_folder(self.folder.scratch)
        folder = self.folder.path.absolute()
        if "\\" in str(folder):  # DuckDB would take it for a separator
            self._links = tempfile.TemporaryDirectory()
            (folder := Path(self._links.name, "ledger")).symlink_to(self.folder.path.absolute())
        database = duckdb.connect(config=_SETTINGS | {"temp_directory": str(folder / "scratch/spill")})
        path = str(folder / self._files[0].name).replace("'", "''")
        database.execute(f"ATTACH '{path}' AS ledger ({_LAYOUT})")
        return database
