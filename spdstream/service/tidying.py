"""Keeps the ledger within its age and size, and its files few."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from spdstream.ledger import parts
from spdstream.ledger.engine import table_bytes
from spdstream.ledger.history import History
from spdstream.ledger.manifest import Carried
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.schema import DAY, day_of, start_of
from spdstream.ledger.watermark import SLACK
from spdstream.runtime.clock import Clock

_PRUNE_EVERY = 3600.0
_AUDIT_EVERY = 10.0  # seconds between parts, so that bytes which rot unseen are found too
_MOST_SPARE = 0.25  # of the limit, as room that dropped days have left in the tables' file


@dataclass(frozen=True)
class Retention:
    """A day that is too old still stays for `grace` seconds after it was written."""

    seconds: float
    most_bytes: float
    grace: float


class Tidier:
    def __init__(self, history: History, archive: PolicyArchive, retention: Retention, clock: Clock) -> None:
        self._history = history
        self._folder = history.folder
        self._archive = archive
        self._retention = retention
        self._clock = clock
        self._tidied: tuple[int, float] | None = None
        self._pruned_at = self._audited_at = clock.elapsed()
        self._audits = 0
        self._cut: tuple[float, str] | None = None  # when days last went for the ledger's size, and which

    @property
    def trouble(self) -> str | None:
        return self._cut[1] if self._cut and self._clock.elapsed() < self._cut[0] + DAY else None

    def turn(self, now: float, carry: Callable[[float], Carried | None]) -> bool:
        """`now` is the records' own time. Returns whether there was anything to do."""
        folder, elapsed = self._folder, self._clock.elapsed()
        if folder.parts and elapsed > self._audited_at + _AUDIT_EVERY:
            self._audits, self._audited_at = self._audits + 1, elapsed
            folder.check([folder.parts[self._audits % len(folder.parts)].path])
        if folder.is_being_read or self._tidied == (folder.manifest.sequence, self._audited_at):
            return False
        if elapsed > self._pruned_at + _PRUNE_EVERY:
            with self._history.reading() as reader:
                used = reader.rows("SELECT DISTINCT policy_version FROM steps WHERE policy_version > 0")
            self._archive.keep_only(version for (version,) in used)
            self._pruned_at = elapsed
        worked = self.drop_days(now, carry) or parts.compact(self._history.engine, day_of(now))
        self._tidied = None if worked else (folder.manifest.sequence, self._audited_at)
        return worked

    def drop_days(self, now: float, carry: Callable[[float], Carried | None]) -> bool:
        """`carry` sets down what the experiment must keep of the records before a time."""
        present, retention = self._clock.now(), self._retention
        # Records that are dated ahead, however many, must never cost the days that are real.
        first_kept, today = day_of(max(min(now, present) - retention.seconds, -1e12)), day_of(max(now, present + SLACK))
        most_bytes = self._room_for_parts()
        old, for_size = parts.expired(self._folder.parts, first_kept, today, most_bytes, present - retention.grace)
        changes = {}
        if past := [day for day in (*old, *for_size) if day <= today]:
            until = start_of(max(past)) + DAY
            changes = {"dropped_until": until, "carried": carry(until)}
        if not ((old or for_size) and self._history.drop({*old, *for_size}, **changes)):
            return False
        if for_size:
            which = "days that are dated in the future" if min(for_size) > today else "its oldest days"
            self._cut = self._clock.elapsed(), f"the ledger has passed --max-ledger-bytes, and has dropped {which}"
            self._free_spare_room()
        return True

    def _room_for_parts(self) -> float:
        """Each day is charged for the tables in proportion to its parts."""
        most_bytes, size = self._retention.most_bytes, self._folder.size
        if math.isinf(most_bytes) or not size:
            return most_bytes
        with self._history.reading() as reader:
            taken, _ = table_bytes(reader)
        return (most_bytes - self._archive.size) * size / (size + taken)

    def _free_spare_room(self) -> None:
        """New rows soon fill the room of a day or two. After a deeper cut, only a rebuild shrinks the file."""
        with self._history.reading() as reader:
            taken, whole = table_bytes(reader)
        if whole - taken > _MOST_SPARE * self._retention.most_bytes and not self._folder.is_being_read:
            self._history.distrust()
            self._history.engine.close(discard=True)
