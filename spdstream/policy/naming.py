"""The values of customers' fields that a policy names, and the same policy without some of them."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from spdstream.data.cells import as_text, to_cell
from spdstream.data.labels import Label, label_key
from spdstream.data.limits import Refused
from spdstream.policy.policy import Policy
from spdstream.policy.snapshot import Split, Tree

_WITHHELD = "(withheld)"


class Name(NamedTuple):
    """A text of a tree's `field`, or else a table's state as its `recipe` builds it."""

    value: Label
    field: str = ""
    recipe: bytes = b""


def names_of(policy: Policy) -> set[Name]:
    snapshot, further = policy.snapshot, names_of(policy.remembering) if policy.remembering else set()
    if policy.rules:
        return further | {Name(text, split.field) for split in snapshot.splits for text in split.among}
    recipe = reading_of(policy)
    return further | {
        Name(label_key(state), recipe=recipe) for state in (*(e.state for e in snapshot.states), *snapshot.terminal)
    }


def reading_of(policy: Policy) -> bytes:
    """Policies that have this in common find the same names in a state."""
    return msgspec.json.encode(policy.lookup.fields if policy.rules else policy.recipe)


def names_in(policy: Policy, state: Any) -> set[Name]:
    """Those by which a policy that reads states as this one does could know the state."""
    with suppress(Refused):
        texts = ((as_text(to_cell(value, field)), field) for field, value in policy.as_fields(state).items())
        names = {Name(text, field) for text, field in texts if text is not None}
        return names if policy.rules else names | {Name(label_key(policy.label(state)), recipe=reading_of(policy))}
    return set()


def without(policy: Policy, names: Collection[Name]) -> Policy:
    """It treats those values as ones that it has never seen. If it names none, it is returned as it is."""
    if not names or names_of(policy).isdisjoint(names):
        return policy
    if policy.remembering and (memory := policy.snapshot.memory):
        tree = Tree.of(without(policy.remembering, names).snapshot)
        policy = policy.amended(memory=replace(memory, policy=tree))
    if policy.rules:
        return _pruned(policy, names)
    snapshot, recipe = policy.snapshot, reading_of(policy)
    return policy.amended(
        states=tuple(entry for entry in snapshot.states if Name(label_key(entry.state), recipe=recipe) not in names),
        terminal=tuple(state for state in snapshot.terminal if Name(label_key(state), recipe=recipe) not in names),
    )


def _pruned(policy: Policy, names: Collection[Name]) -> Policy:
    """A split with no text left gives way to its `no`. What remains keeps its order, as the fence relies on that."""
    snapshot = policy.snapshot
    splits = [_narrowed(split, names) for split in snapshot.splits]

    def target(child: int) -> int:
        while child >= 0 and splits[child].at is None and not splits[child].among:
            child = splits[child].no
        return child

    reached = [target(0)]
    for place in reached:
        reached += [target(splits[place].yes), target(splits[place].no)] if place >= 0 else []
    tests = sorted(place for place in reached if place >= 0)
    rules = sorted(-1 - place for place in reached if place < 0)
    moved = {old: new for new, old in enumerate(tests)} | {-1 - old: -1 - new for new, old in enumerate(rules)}
    learner = snapshot.learner
    if fence := learner.get("fence"):
        learner = learner | {"fence": fence | {"first_rule": 1 + sum(old + 1 < fence["first_rule"] for old in rules)}}
    return policy.amended(
        learner=learner,
        splits=tuple(
            replace(splits[k], yes=moved[target(splits[k].yes)], no=moved[target(splits[k].no)]) for k in tests
        ),
        states=tuple(replace(snapshot.states[old], state=new + 1) for new, old in enumerate(rules)),
    )


def _narrowed(split: Split, names: Collection[Name]) -> Split:
    among = tuple(text for text in split.among if Name(text, split.field) not in names)
    still_tests_for_missing = split.among and not among and split.missing
    return replace(split, among=(_WITHHELD,) if still_tests_for_missing else among)
