"""A running service's state folder and ledger, as one tar file that a restart can go on from."""

import io
import tarfile
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.manifest import MANIFEST
from spdstream.ledger.policies import PolicyArchive
from spdstream.service.commands import Commands
from spdstream.service.folder import StateFolder
from spdstream.service.protocols import StoredSource

_CHUNK = 1 << 20


class Backup:
    """The checkpoint is taken first, since a ledger may be newer than its checkpoint but never older."""

    def __init__(
        self,
        folder: StateFolder,
        ledger: LedgerFolder,
        archive: PolicyArchive,
        inbox: StoredSource,
        commands: Commands,
        checkpoint: Callable[[], object],
    ) -> None:
        self._folder = folder
        self._ledger = ledger
        self._archive = archive
        self._inbox = inbox
        self._commands = commands
        self._checkpoint = checkpoint

    def stream(self) -> Generator[bytes, None, None]:
        ledger = self._ledger
        ledger.check()
        with ExitStack() as stack:
            held, lasting = self._commands.call(lambda: (self._of_the_learner(stack), self._folder.lasting_files()))
            with ledger.standing_still():
                parts = stack.enter_context(ledger.reading())
                passing = [
                    ledger.path / MANIFEST,
                    ledger.before,
                    *ledger.carried_files,
                    *(file.path for file in ledger.incoming),
                ]
                held |= {self._name(path): stack.enter_context(path.open("rb")) for path in passing if path.exists()}
            held["ledger/policies.sqlite"] = io.BytesIO(self._archive.serialized())
            for name, file in held.items():
                yield from _member(name, file)
            for path in (*(part.path for part in parts), *lasting):
                with suppress(FileNotFoundError), path.open("rb") as file:  # an old snapshot may go meanwhile
                    yield from _member(self._name(path), file)
        yield bytes(2 * tarfile.BLOCKSIZE)

    def _of_the_learner(self, stack: ExitStack) -> dict[str, IO[bytes]]:
        """On its thread, so that these agree. An open file stays readable after it has been replaced."""
        self._checkpoint()
        held: dict[str, IO[bytes]] = {"inbox.sqlite": io.BytesIO(self._inbox.serialized())}
        return held | {self._name(path): stack.enter_context(path.open("rb")) for path in self._folder.newest_files()}

    def _name(self, path: Path) -> str:
        is_in_ledger = path.is_relative_to(self._ledger.path)
        return str(
            "ledger" / path.relative_to(self._ledger.path) if is_in_ledger else path.relative_to(self._folder.path)
        )


def _member(name: str, file: IO[bytes]) -> Iterator[bytes]:
    header = tarfile.TarInfo(name)
    header.size = left = file.seek(0, io.SEEK_END)
    header.mode = 0o600
    header.mtime = int(time.time())
    yield header.tobuf()
    file.seek(0)
    while chunk := file.read(min(_CHUNK, left)):
        left -= len(chunk)
        yield chunk
    yield bytes(-header.size % tarfile.BLOCKSIZE)
