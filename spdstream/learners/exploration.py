"""The uniform choice among declared actions, which every learner mixes into its policy."""

from collections.abc import Iterable
from typing import Any

from spdstream.data.labels import Label, Labels, label_order, to_label
from spdstream.data.limits import Limits, quoted
from spdstream.policy.snapshot import Choice


def declared_actions(actions: Iterable[Any], limits: Limits) -> list[Label]:
    if isinstance(actions, str | bytes) or not isinstance(actions, Iterable):
        raise ValueError(f"actions must be a list of labels; got {quoted(actions)}")
    declared = Labels()
    for action in actions:
        if declared.add(to_label(action, "each of actions", limits)) >= limits.max_actions:
            raise limits.exceeded("max_actions", "the number of actions")
    if not declared:
        raise ValueError("actions must not be empty")
    return declared.shown


def uniform_choice(actions: list[Label]) -> Choice:
    return Choice(tuple(sorted(actions, key=label_order)), tuple(1 / len(actions) for _ in actions))


def with_exploration(shares: dict[Label, float], rate: float, declared: list[Label] | None) -> dict[Label, float]:
    """`shares` mixed with a uniform choice, of the declared actions or else of its own. With no shares, only that."""
    rate = rate if shares else 1.0
    labels, explored = Labels(shares), (declared or list(shares)) if rate else []
    mixed = {action: (1 - rate) * share for action, share in shares.items()}
    for action in (labels.shown[labels.add(action)] for action in explored):
        mixed[action] = mixed.get(action, 0.0) + rate / len(explored)
    return {action: mixed[action] for action in sorted(mixed, key=label_order)}


def likeliest(shares: dict[Label, float]) -> Label | None:
    """Of those that differ only by rounding, the first."""
    return max(shares, key=lambda action: round(shares[action], 12), default=None)
