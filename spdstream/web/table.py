"""Pages of the policy's table, so that a browser never has to hold a large snapshot."""

from functools import lru_cache
from typing import Any

from spdstream.data.labels import label_text
from spdstream.policy.render.table import verdict
from spdstream.policy.snapshot import Entry
from spdstream.service.served import Served

_ACTIONS_SHOWN = 6


@lru_cache(maxsize=1)
def _index(served: Served) -> list[tuple[str, bool, Entry, str]]:
    """Each entry with its searchable text and whether it departs from the log, the most visited first."""
    texts = served.policy.lookup.conditions
    by_visits = sorted(served.policy.snapshot.states, key=lambda entry: -entry.visits)
    return [(texts[entry.state].casefold(), verdict(entry).differs, entry, texts[entry.state]) for entry in by_visits]


def _row(entry: Entry, text: str, traffic: float) -> dict[str, Any]:
    summary, total = verdict(entry), sum(entry.logged)
    likeliest = sorted(range(len(entry.actions)), key=lambda place: -entry.probabilities[place])
    # Labels go as text: JavaScript would round a large integer.
    return summary._asdict() | {
        "state": text,
        "share": entry.visits / traffic,
        "gain": entry.gain,
        "action": label_text(summary.action),
        "logged_action": None if summary.logged_action is None else label_text(summary.logged_action),
        "evidence": entry.logged[likeliest[0]] if total else None,
        "choices": [
            {"action": label_text(entry.actions[place]), "probability": entry.probabilities[place]}
            for place in likeliest[:_ACTIONS_SHOWN]
        ],
    }


def page(served: Served, search: str, differs: bool, offset: int, limit: int) -> dict[str, Any]:
    index, wanted = _index(served), search.strip().casefold()
    found = [row for row in index if wanted in row[0] and (row[1] or not differs)] if wanted or differs else index
    if wanted:
        found = sorted(found, key=lambda row: row[0] != wanted)
    traffic = sum(entry.visits for entry in served.policy.snapshot.states) or 1
    return {
        "rules": served.policy.rules is not None,
        "policy_version": served.policy.version,
        "total": len(found),
        "states": [_row(entry, text, traffic) for _, _, entry, text in found[offset : offset + limit]],
    }
