"""Follows a tree of rules from a state's raw fields to the rule that covers it."""

import re
from collections.abc import Mapping
from typing import Any

from spdstream.data.cells import as_number, as_text, flattened, is_nested, matched_names, to_cell
from spdstream.data.limits import Reason, Refused, quoted
from spdstream.data.transition import listed
from spdstream.policy.snapshot import Snapshot

_SHAPES = 256


class Rules:
    """`fields` are all that were learned from, and `tested` those that some rule reads."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.fields: list[str] = list(snapshot.learner.get("features", ()))
        self.tested = list(dict.fromkeys(split.field for split in snapshot.splits))
        self._splits = [(s.field, s.at, frozenset(s.among), s.missing, s.yes, s.no) for s in snapshot.splits]
        self._keys: dict[tuple[str, ...], dict[str, str]] = {}

    @property
    def inputs(self) -> list[str]:
        """The fields as a log holds them, with a vector under its own name."""
        return list(dict.fromkeys(re.sub(r"(\.\d+)+$", "", field) for field in self.fields))

    def number(self, state: Any) -> int:
        """The rule for a dict of fields, counted from 1. A field that is left out is a missing value."""
        fields, keys = self._flat(state)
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
        fields, keys = self._flat(state)
        return {field: fields[key] for field, key in keys.items()}

    def _flat(self, state: Any) -> tuple[Mapping[Any, Any], dict[str, str]]:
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
