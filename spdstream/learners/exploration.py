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
