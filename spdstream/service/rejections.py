"""Keeps account of the records that are not learned, and sets the refused ones aside."""

import logging
import math
import re
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from spdstream.data.columns import Problems
from spdstream.data.labels import printable
from spdstream.policy.snapshot import timestamp
from spdstream.runtime.storage import StateDict
from spdstream.service.anonymous import without_values
from spdstream.service.protocols import DeadLetter, DeadLetterSink, Original, Records

log = logging.getLogger(__name__)

_WAITING_BYTES = 8 << 20
_MOST_LOST = 0.1
_WARN_EVERY = 30.0
_ADVICE = re.compile(r"\b(?:set|add|raise|use) --[a-z-]+")


class Rejections:
    """No letter is kept of a record that `is_erased`, by its value and key."""

    def __init__(
        self, dead_letters: DeadLetterSink, is_erased: Callable[[bytes, bytes | None], bool] = lambda *record: False
    ) -> None:
        self._dead_letters, self._is_erased = dead_letters, is_erased
        self.refused: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.recent: deque[dict[str, Any]] = deque(maxlen=20)
        self._waiting: list[DeadLetter] = []
        self._waiting_bytes = 0
        self._unreported: Counter[str] = Counter()
        self._records_since_warning = 0
        self._warned = -math.inf

    def refuse(self, records: Records, problems: Problems) -> None:
        """Call for every run, with those of its records that are bad."""
        for record in sorted(problems):
            value, key, headers = records.original(record) if records.original else Original(records.values[record])
            self._hold(DeadLetter(records.stream, int(records.offsets[record]), value, problems[record], key, headers))
        self.skipped += Counter(missed=records.missed, truncated=records.truncated)
        self._records_since_warning += len(records.values)

    def make_room(self) -> None:
        if self._waiting_bytes > _WAITING_BYTES:
            self.store_dead_letters()

    def losses(self, learned: int) -> str | None:
        lost = sum(self.skipped[reason] for reason in ("unstitched", "late"))
        if lost < 100 or lost <= _MOST_LOST * (lost + learned):
            return None
        late = self.skipped["late"] > self.skipped["unstitched"]
        why = (
            "came too late; raise --outcome-wait"
            if late
            else "met no next row; raise --episode-expiry or --max-open-episodes"
        )
        return f"{lost / (lost + learned):.0%} of the rows were lost: they {why}"

    def store_dead_letters(self) -> None:
        """They wait for the checkpoint, so that a crash seldom repeats them."""
        if self._waiting:
            self._dead_letters.store(self._waiting)
            self._waiting, self._waiting_bytes = [], 0

    def report(self) -> None:
        if not self._unreported or time.monotonic() < self._warned + _WARN_EVERY:
            return
        refused, records = self._unreported.total(), self._records_since_warning
        reason = self._unreported.most_common(1)[0][0]
        example = next((item for item in reversed(self.recent) if item["reason"] == reason), self.recent[-1])
        most = 2 * refused > records
        # The error quotes its record, and an erasure cannot reach a log.
        advice = "".join(f"; {words}" for words in _ADVICE.findall(without_values(example["error"])))
        log.log(
            logging.ERROR if most else logging.WARNING,
            "%s%d of the last %d records were refused, mostly as %s%s. "
            "The status and the dead letters say why, for example of %s[%d] offset %d",
            "MOST RECORDS ARE REFUSED: " if most else "",
            *(refused, records, reason, advice),
            *(example[name] for name in ("topic", "partition", "offset")),
        )
        self._unreported.clear()
        self._warned, self._records_since_warning = time.monotonic(), 0

    def forget_examples(self) -> None:
        """They quote their records."""
        self.recent.clear()
        self._unreported.clear()

    def status(self) -> dict[str, Any]:
        return {
            "rejected": self.refused.total(),
            "rejected_by_reason": dict(self.refused),
            "recent_rejections": list(self.recent),
            "skipped": dict(self.skipped),
        }

    def dump(self) -> StateDict:
        return {
            "refused": list(self.refused.items()),
            "skipped": list(self.skipped.items()),
            "recent": list(self.recent),
        }

    def restore(self, tree: StateDict) -> None:
        self.refused, self.skipped = Counter(dict(tree["refused"])), Counter(dict(tree["skipped"]))
        self.recent.extend(tree["recent"])

    def _hold(self, letter: DeadLetter) -> None:
        reason = letter.problem.reason.value
        self.refused[reason] += 1
        if self._is_erased(letter.value, letter.key):
            return
        self._unreported[reason] += 1
        self._waiting.append(letter)
        self._waiting_bytes += (
            len(letter.value) + len(letter.key or b"") + sum(len(v or b"") for _, v in letter.headers) + 500
        )
        self.recent.append(
            letter.stream._asdict()
            | {"offset": letter.offset, "reason": reason, "error": printable(str(letter.problem)), "at": timestamp()}
        )
