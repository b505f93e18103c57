"""A policy as people read it, in the terminal and on the dashboard."""

import unicodedata
from typing import NamedTuple

from spdstream.data.labels import Label, label_text
from spdstream.data.limits import quoted
from spdstream.policy.policy import Policy
from spdstream.policy.snapshot import Entry


class Verdict(NamedTuple):
    """One state: the likeliest action, and the one that the log took most."""

    state: Label
    period: int | None
    action: Label
    probability: float
    visits: float
    value: float
    logged_action: Label | None
    logged_share: float | None
    differs: bool


def verdict(entry: Entry) -> Verdict:
    best = entry.probabilities.index(max(entry.probabilities))
    most = max(entry.logged, default=0)
    differs = bool(most) and entry.logged[best] < most
    usual = entry.actions[entry.logged.index(most) if differs else best] if most else None
    share = most / sum(entry.logged) if most else None
    action, probability = entry.actions[best], entry.probabilities[best]
    return Verdict(entry.state, entry.period, action, probability, entry.visits, entry.value, usual, share, differs)


def raw_states_warning(policy: Policy) -> str | None:
    entries = policy.snapshot.states
    once = sum(0 < entry.visits <= 1 for entry in entries) / (policy.horizon or 1)
    states = len(entries) / (policy.horizon or 1)
    if states < 20 or once < 0.8 * states or policy.transitions > 3 * states:
        return None
    return (
        f"{once / states:.0%} of the states were seen only once, so little can be learned. If they are "
        "measurements, learn from them as they are with --features, or group them with --bin; "
        "if they hold an id or a time, leave it out"
    )


def lookalikes_warning(policy: Policy) -> str | None:
    """Case can matter, so such labels stay apart. More often it is a slip of whoever typed them."""
    groups = {"states": [*policy.states, *policy.terminal_states], "actions": policy.snapshot.fallback.actions}
    for kind, labels in groups.items():
        first: dict[str, Label] = {}
        for label in labels:
            plain = " ".join(unicodedata.normalize("NFKC", label_text(label)).casefold().split()).removesuffix(".")
            if (other := first.setdefault(plain, label)) != label:
                return f"the {kind} {quoted(other)} and {quoted(label)} look alike, but are counted apart"
    return None
