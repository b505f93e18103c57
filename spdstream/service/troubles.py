"""What is wrong with each part of the service, and a line in the log when that changes."""

import logging
import re

from spdstream.data.labels import printable
from spdstream.service.anonymous import without_values

log = logging.getLogger(__name__)

_FIGURES = re.compile(r"[0-9][0-9,.]*")


class Troubles:
    """Other threads read `by_part`, so it is replaced and never changed."""

    def __init__(self) -> None:
        self.by_part: dict[str, str | None] = {}

    def note(self, **troubles: str | None) -> None:
        for part, trouble in troubles.items():
            was = self.by_part.get(part)
            if trouble != was:
                self.by_part = self.by_part | {part: trouble}
            # Figures in the text change all the time, and only a new kind of trouble is worth a line.
            if _FIGURES.sub("", trouble or "") != _FIGURES.sub("", was or ""):
                log.log(logging.ERROR if trouble else logging.INFO, "%s", printable(_for_the_log(part, trouble)))


def _for_the_log(part: str, trouble: str | None) -> str:
    """No erasure reaches a log, so it quotes no record."""
    if trouble is None:
        return f"{part} works again"
    return without_values(trouble) if part in ("ledger", "guard", "intake") else trouble
