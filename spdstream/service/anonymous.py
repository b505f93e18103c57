"""What may be said in a log, or to a caller who may not read the ledger: nothing that singles out a customer."""

import os
import re
import sqlite3
from typing import Any

WITHHELD = "the details are only for a caller who may read the ledger"

# To the last quotation mark, or the end, as a value may hold such marks or be cut short.
_QUOTED = re.compile(r"""(?<!\w)b?['"](.*['"]|.*)""", re.DOTALL)
_GOT = re.compile(r"[;,] got .*", re.DOTALL)
# The trouble of any other part may hold a library's error, which can give a value in any form.
_IN_OWN_WORDS = {
    "source",
    "episodes",
    "checkpoint",
    "publish",
    "money",
    "fields",
    "experiment",
    "clock",
    "damage",
    "retention",
    "dropped",
    "erasing",
    "caps",
    "budget",
}


def without_values(text: str) -> str:
    """One of this program's own messages, less what it quotes."""
    return _QUOTED.sub("'…'", _GOT.sub("", text))


def cause_of(error: BaseException) -> str:
    """Its kind, and the system's own words for it. Its message may hold anything."""
    kind = type(error).__name__
    if isinstance(error, OSError) and error.errno:
        return f"{kind}: {os.strerror(error.errno)}"
    if isinstance(error, sqlite3.Error) and (name := getattr(error, "sqlite_errorname", None)):
        return f"{kind}: {name}"
    return kind


def anonymous_status(status: dict[str, Any]) -> dict[str, Any]:
    """It keeps its shape and its counts."""
    shown = _copy_without_values(status)
    for part in shown["trouble"].keys() - _IN_OWN_WORDS:
        shown["trouble"][part] = f"there is trouble of the kind {part}; {WITHHELD}"
    for rejection in (*shown.get("recent_rejections", ()), *shown.get("requests", {}).get("recent", ())):
        rejection["error"] = WITHHELD
    if candidate := shown.get("candidate"):
        candidate["lines"] = [f"{WITHHELD.capitalize()}."]
    if experiment := shown.get("experiment"):
        experiment["segments"] = []
        experiment["outlier"] = experiment["outlier"] and f"one unit dominates the raw figures; {WITHHELD}"
        for guard in ("guard", "explorers_guard"):
            if "ledger" in shown["trouble"] and experiment[guard] not in ("armed", "off", "not set"):
                experiment[guard] = "the ledger fails"  # in place of its error
    return shown


def _copy_without_values(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _copy_without_values(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_copy_without_values(item) for item in node]
    return without_values(node) if isinstance(node, str) else node
