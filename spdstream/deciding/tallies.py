"""How many records each forked process has made and sent, kept in memory that outlives it."""

import mmap
import os
from collections.abc import Iterator

_SLOTS = 2048
_PID, _NAME, _MADE, _SETTLED = range(_WIDTH := 4)


class Tally:
    """One process's counts. A record is `settled` once the server has stored it, or has heard that it was dropped."""

    def __init__(self, cells: memoryview) -> None:
        self._cells = cells

    @classmethod
    def begin(cls, cells: memoryview | None = None) -> "Tally":
        cells = memoryview(bytearray(8 * _WIDTH)).cast("q") if cells is None else cells
        cells[_PID] = os.getpid()
        cells[_NAME], cells[_MADE], cells[_SETTLED] = int.from_bytes(os.urandom(8)) >> 1, 0, 0
        return cls(cells)

    @property
    def name(self) -> str:
        return f"{self._cells[_NAME]:x}"

    @property
    def made(self) -> int:
        return self._cells[_MADE]

    @property
    def settled(self) -> int:
        return self._cells[_SETTLED]

    def count_made(self) -> None:
        self._cells[_MADE] += 1

    def count_settled(self, records: int) -> None:
        self._cells[_SETTLED] += records

    def release(self) -> None:
        self._cells[_PID] = 0


class Tallies:
    """Shared by the process that made a client and all that are forked from it."""

    def __init__(self) -> None:
        self._owner = os.getpid()
        self._cells = memoryview(mmap.mmap(-1, 8 * _WIDTH * _SLOTS)).cast("q")

    def claim(self) -> Tally:
        """A tally for this process. The owner's is private, as nobody would read it; so is one that finds no room."""
        if (pid := os.getpid()) != self._owner:
            for slot in range(pid, pid + _SLOTS):  # from its own id, so that two new processes look at different slots
                if not (cells := self._slot(slot % _SLOTS))[_PID]:
                    return Tally.begin(cells)
        return Tally.begin()

    def of_ended_processes(self) -> Iterator[Tally]:
        """Only the owner gets any. Each comes again until it is released."""
        if os.getpid() == self._owner:
            for slot, pid in enumerate(self._cells[_PID::_WIDTH].tolist()):
                if pid and not _is_running(pid):
                    yield Tally(self._slot(slot))

    def _slot(self, slot: int) -> memoryview:
        return self._cells[slot * _WIDTH : (slot + 1) * _WIDTH]


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # sends nothing
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
