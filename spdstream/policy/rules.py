"""How a policy finds the entry for a state: by a table of labels, or through a tree of rules."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import msgspec

from spdstream.data.cells import as_number, as_text, flattened, is_nested, matched_names, to_cell
from spdstream.data.labels import Label, label_key, label_text, logged_label
from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.data.transition import listed
from spdstream.policy.encoding import StateEncoder
from spdstream.policy.regions import in_words, regions
from spdstream.policy.snapshot import Entry, Snapshot

_SHAPES = 256


class Lookup:
    """The questions that every policy answers, with a table's answers.

    `fields` are the raw features that were learned from, and `tested` those that some rule reads. A table has none.
    """

    noun = "state"

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.recipe = None if snapshot.recipe is None else msgspec.convert(snapshot.recipe, StateEncoder)
        self.fields: list[str] = list(snapshot.learner.get("features", ()))
        self.categories: list[str] = list(snapshot.learner.get("categories", ()))
        self.tested = list(dict.fromkeys(split.field for split in snapshot.splits))

    @property
    def inputs(self) -> list[str]:
        """The fields as a log holds them, with a vector under its own name."""
        return list(dict.fromkeys(re.sub(r"(\.\d+)+$", "", field) for field in self.fields))

    @cached_property
    def conditions(self) -> dict[Label, str]:
        """By label, the states that each entry covers, in words."""
        named = self.recipe.in_words if self.recipe else label_text
        return {entry.state: named(entry.state) for entry in self._snapshot.states}

    def label(self, state: Any, limits: Limits | None = None) -> Label:
        if self.recipe is not None:
            state = self.recipe.label(state)
        elif isinstance(state, Mapping):
            raise Refused("state is a record of fields, but this policy was learned from plain labels")
        return logged_label(state, "state", limits)

    def has_evidence(self, entry: Entry) -> bool:
        """Whether the log compared any actions there."""
        return sum(count > 0 for count in entry.logged) > 1 or not entry.logged

    def tried(self, entry: Entry) -> frozenset[Label]:
        """The keys of the actions that explorers need not try first."""
        return _logged_in(entry)


class Rules(Lookup):
    """A tree's answers. Its labels are the numbers of its rules."""

    noun = "rule"

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(snapshot)
        self._splits = [(s.field, s.at, frozenset(s.among), s.missing, s.yes, s.no) for s in snapshot.splits]
        self._keys: dict[tuple[str, ...], dict[str, str]] = {}

    @cached_property
    def conditions(self) -> dict[Label, str]:
        lacking, found = self._snapshot.learner.get("with_missing", ()), dict(regions(self._snapshot.splits))
        return {place + 1: in_words(found[place], lacking) for place in range(len(self._snapshot.states))}

    def label(self, state: Any, limits: Limits | None = None) -> Label:
        return self.number(state)

    def has_evidence(self, entry: Entry) -> bool:
        return entry.gain is not None

    def tried(self, entry: Entry) -> frozenset[Label]:
        """Under any rule, as the model carries what an action did in one state over to the others."""
        return self._tried

    @cached_property
    def _tried(self) -> frozenset[Label]:
        return frozenset().union(*map(_logged_in, self._snapshot.states))

    def number(self, state: Any) -> int:
        """The rule for a dict of fields, counted from 1. A field that is left out is a missing value."""
        fields, keys = self.flat(state)
        splits, place = self._splits, 0 if self._splits else -1
        while place >= 0:
            field, at, among, missing, yes, no = splits[place]
            value: Any = fields.get(keys.get(field))
            if at is None:
                text = as_text(to_cell(value, field))
                place = yes if (missing if text is None else text in among) else no
            else:
                number = value if type(value) in (float, int) else as_number(to_cell(value, field))
                place = yes if number <= at or (missing and number != number) else no
        return -place

    def named(self, state: Any) -> dict[str, Any]:
        """The state's fields under the names that they were learned by."""
        fields, keys = self.flat(state)
        return {field: fields[key] for field, key in keys.items()}

    def flat(self, state: Any) -> tuple[Mapping[Any, Any], dict[str, str]]:
        """The state without nesting, and its key for each field that was learned."""
        if type(state) is dict and (keys := self._keys.get(tuple(state))) and len(keys) == len(self.fields):
            return state, keys
        state = state.to_dict() if hasattr(state, "to_dict") else state
        if not is_nested(state):
            raise Refused(f"state must be a record of the fields {listed(self.fields)}; got {quoted(state)}")
        fields = flattened(state)
        if (keys := self._keys.get(shape := tuple(fields))) is None:
            keys = matched_names(self.fields, list(fields))
            if self.fields and not keys:
                raise Refused(f"state has none of the fields {listed(self.fields)}", Reason.MISSING_FIELD)
            if len(self._keys) >= _SHAPES:
                self._keys.clear()
            self._keys[shape] = keys
        return fields, keys


def _logged_in(entry: Entry) -> frozenset[Label]:
    return frozenset(label_key(action) for action, count in zip(entry.actions, entry.logged, strict=False) if count)
