"""Notices the values of a state that a policy was not learned on, such as `Gold` for `gold`, or `50%` for 50."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from spdstream.data.cells import as_number, as_text, numbers_spelt, to_cell
from spdstream.data.labels import label_key, label_text
from spdstream.data.limits import Refused, quoted
from spdstream.policy.policy import Policy

Unknown = tuple[str, str | None]  # a field and its value, which is None if that was left out

PLACEHOLDERS = {"na", "n/a", "nan", "null", "none", "nil", "nat", "missing", "-", "--", "?", ".", ""}  # among numbers
_MOST_COUNTED = 1000
_LONGEST = 100
_OTHERS = "(other values)"
_NUMBERS, _PLAIN = {int, float}, {int, float, bool, str}


class Vocabulary:
    """What a policy knows of each field that it reads."""

    def __init__(self, policy: Policy) -> None:
        self._policy, snapshot = policy, policy.snapshot
        self._may_lack = set(snapshot.learner.get("with_missing", policy.lookup.tested))
        self._quantities = {split.field for split in snapshot.splits if split.at is not None}
        self._texts: dict[str, set[str]] = {field: set() for field in policy.lookup.tested}
        for split in snapshot.splits:
            self._texts[split.field].update(split.among)
        listed = snapshot.learner.get("texts", {})
        # Where a field's texts are too many to list, only a look-alike of one in the rules is sure to be a slip.
        self._open = {field for field, texts in self._texts.items() if texts and field not in listed}
        for field in listed.keys() & self._texts.keys():
            self._texts[field].update(listed[field])
        if not policy.rules:
            for entry in (*(entry.state for entry in snapshot.states), *snapshot.terminal):
                for field, text in self._parts(entry):
                    self._texts.setdefault(field, set()).add(text)
        self.labels = frozenset(() if policy.rules else policy.states)
        # Every decision is checked, so values that need no reading are passed at once.
        self._usual = [
            (field, field in self._quantities, {*own, *numbers_spelt(own)}) for field, own in self._texts.items()
        ]
        self._folded = {field: {text.lower(): text for text in sorted(own)} for field, own in self._texts.items()}

    def unknown(self, state: Any) -> list[Unknown]:
        """A table's bins are left out, as a number that is new to one is no slip."""
        if not (rules := self._policy.rules):
            if not self._texts or (label := self._policy.label(state)) in self.labels:
                return []
            bins = self._policy.recipe.bins if self._policy.recipe else {}
            parts = self._parts(label)
            return [(field, text) for field, text in parts if text not in self._texts[field] and field not in bins]
        fields, keys = rules.flat(state)
        found = []
        for field, is_quantity, usual in self._usual:
            kind = type(value := fields.get(keys.get(field)))
            if (is_quantity and kind in _NUMBERS and value == value) or (kind in _PLAIN and value in usual):
                continue
            if not self._knows(field, text := as_text(to_cell(value, field))):
                found.append((field, text))
        return found

    def in_words(self, unknown: Unknown) -> str:
        field, text = unknown
        if text is None:
            return f"{quoted(field)} is missing, which it never was in the log"
        alike = self._folded.get(field, {}).get(text.strip().lower())
        cause = f"the log has {quoted(alike)}" if alike else "it is no number" if field in self._quantities else None
        return f"{quoted(field)} is {quoted(text)}" + f" ({cause})" * bool(cause)

    def _knows(self, field: str, text: str | None) -> bool:
        if text is None:
            return field in self._may_lack
        if text in self._texts[field]:
            return True
        if field in self._quantities:
            is_missing = text.lower() in PLACEHOLDERS and field in self._may_lack
            if is_missing or as_number(text) == as_number(text):
                return True
        return field in self._open and text.lower() not in self._folded[field]

    def _parts(self, label: Any) -> list[tuple[str, str]]:
        fields = self._policy.recipe.fields if self._policy.recipe else ("state",)
        parts = label if len(fields) > 1 and isinstance(label, tuple) else (label,)
        return [(field, label_text(label_key(part))) for field, part in zip(fields, parts, strict=False)]


class UnknownValues:
    """Counts them over one policy after another. `on_first` hears of each new one, in words."""

    def __init__(self, on_first: Callable[[str], None] | None = None) -> None:
        self.counts: Counter[Unknown] = Counter()
        self.states = 0
        self._on_first = on_first
        self._words: dict[Unknown, str] = {}
        self._latest: tuple[Policy, Vocabulary] | None = None

    def note(self, policy: Policy, state: Any) -> None:
        if (latest := self._latest) is None or latest[0] is not policy:
            latest = self._latest = policy, Vocabulary(policy)
        if type(state) in _PLAIN and state in latest[1].labels:
            return
        try:
            found = latest[1].unknown(state)
        except Refused:  # in a field that this decision did not need
            return
        self.states += bool(found)
        for field, text in found:
            key = field, text and text[:_LONGEST]
            key = key if key in self.counts or len(self.counts) < _MOST_COUNTED else (field, _OTHERS)
            self.counts[key] += 1
            if key not in self._words:
                self._words[key] = latest[1].in_words(key)
                if self._on_first:
                    self._on_first(self._words[key])

    def forget_values(self) -> None:
        """They may be somebody's own."""
        self.counts, self._words = Counter(), {}

    def warning(self, most: int = 5) -> str | None:
        """For a file of states."""
        if not self.counts:
            return None
        each = [f"{self._words[key]} in {size:,}" for key, size in self.counts.most_common(most)]
        each += [f"and {len(self.counts) - most:,} more"] * (len(self.counts) > most)
        rows = "1 row has a value" if self.states == 1 else f"{self.states:,} rows have values"
        return f"{rows} that the policy was not learned on, and may get the wrong action: {'; '.join(each)}"
