"""A finished policy: immutable, and usable without the learner."""

import json
import random
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import msgspec
from msgspec.structs import replace

from spdstream.data.given import Fractions
from spdstream.data.labels import Label, label_key
from spdstream.data.limits import Limits, Refused, whole_setting
from spdstream.policy.allowed import Terms, permitted, without_a_policy
from spdstream.policy.encoding import StateEncoder
from spdstream.policy.following import Follower
from spdstream.policy.memory import DRAWN, label_fields
from spdstream.policy.rules import Lookup, Rules
from spdstream.policy.snapshot import RULES_FORMAT, BudgetUse, Choice, Entry, Snapshot, decode_snapshot
from spdstream.runtime.storage import FilePath, replacing

AnyChoice = TypeVar("AnyChoice", Choice, Entry)
_DRAWS = "here the policy draws among actions, and always taking the likeliest can do worse than the log; use `sample`"


class Decision(NamedTuple):
    """An action and the probability it was drawn with. `fallback` marks a state the policy has not seen."""

    action: Any
    probability: float
    policy_version: int
    fallback: bool


class Policy:
    """The probability of each action in each state. Get one from a learner's `policy`, `Policy.load` or a client.

    It is a table of states, or `FeatureSPD`'s tree of rules. A tree takes a state as a dict of raw fields, as does
    a table that was learned through a mapping of fields. Under a horizon, `period` counts from 0.

    Parameters
    ----------
    snapshot
        The document that describes the policy.
    seed
        Seeds `sample`.

    Examples
    --------
    >>> from spdstream import SPD
    >>> learner = SPD(gamma=0)
    >>> learner.learn_many([("low", "order", "low", 2.0), ("low", "wait", "low", 0.0)] * 20)
    >>> policy = Policy.from_json(learner.policy().to_json())
    >>> policy.sample("low").action, policy.best("low", allowed=["wait"])
    ('order', 'wait')
    """

    def __init__(self, snapshot: Snapshot, seed: int | None = None) -> None:
        self._snapshot = snapshot
        self._lookup = (Rules if snapshot.format == RULES_FORMAT else Lookup)(snapshot)
        self._fractions = Fractions(snapshot.learner.get("fractions", ()))
        # The shared generator is reseeded in a forked child, so that web workers do not draw alike.
        self._random = None if seed is None else random.Random(seed)
        self._draws: dict[Any, tuple[list[float], list[Decision]]] = {}
        self._entries: list[dict[Label, Entry]] = [{} for _ in range(self.horizon or 1)]
        for entry in snapshot.states:
            self._entries[entry.period or 0][label_key(entry.state)] = entry

    @property
    def snapshot(self) -> Snapshot:
        """The document behind this policy."""
        return self._snapshot

    @property
    def rules(self) -> Rules | None:
        """The tree, or None if this is a table."""
        return self._lookup if isinstance(self._lookup, Rules) else None

    @property
    def lookup(self) -> Lookup:
        """What a table and a tree both say about their entries."""
        return self._lookup

    @property
    def recipe(self) -> StateEncoder | None:
        """How a table builds a state from raw fields, or None if it takes plain labels."""
        return self._lookup.recipe

    @property
    def version(self) -> int:
        """It rises with each snapshot that a service publishes, and is otherwise 0."""
        return self._snapshot.version

    @property
    def transitions(self) -> int:
        """How many it was learned from."""
        return self._snapshot.transitions

    @property
    def horizon(self) -> int | None:
        """The number of periods, or None for a discounted policy."""
        return self._snapshot.learner.get("horizon")

    @property
    def converged(self) -> bool:
        """False if the solver stopped at its time limit."""
        return self._snapshot.solve is None or self._snapshot.solve.converged

    @property
    def budgets(self) -> dict[str, BudgetUse]:
        """Each budget's expected use and price, by name."""
        return {budget.name: budget for budget in self._snapshot.budgets}

    @property
    def states(self) -> list[Label]:
        """The states that the log acted in, or the numbers of the rules."""
        return [entry.state for entry in self._entries[0].values()]

    @property
    def terminal_states(self) -> list[Label]:
        """The states that the log arrived at often and never left."""
        return list(self._snapshot.terminal)

    def probabilities(
        self, state: Any, period: int = 0, allowed: Iterable[Any] | None = None, default: Any = None
    ) -> dict[Any, float]:
        """Only `allowed` actions get any. Where the policy has no evidence, `default` gets all, if it is given."""
        entry = self.entry(state, period)
        choice = entry or self._snapshot.fallback
        if allowed is None and default is None:
            return dict(zip(map(self._fractions.given, choice.actions), choice.probabilities, strict=True))
        terms = Terms.of(default, allowed)
        unproven = entry is None or not self._lookup.has_evidence(entry) or self._snapshot.gate == "logged"
        shares = None if unproven and default is not None else permitted(choice, terms)
        spelt = {label_key(action): terms.given(action, self._fractions) for action in choice.actions} | terms.spelt
        return {spelt[key]: share for key, share in (shares or without_a_policy(terms)).items()}

    def best(self, state: Any, period: int = 0, allowed: Iterable[Any] | None = None, default: Any = None) -> Any:
        """The likeliest action; of several, the first in sorted order.

        Under hidden state the best policy may be one that draws, and this warns where that is so.
        """
        if self._snapshot.memory and (entry := self.entry(state, period)) and max(entry.probabilities) < DRAWN:
            warnings.warn(_DRAWS, stacklevel=2)
        if allowed is not None or default is not None:
            shares = self.probabilities(state, period, allowed, default)
            return max(shares, key=shares.__getitem__)
        choice = self.entry(state, period) or self._fallback()
        return self._fractions.given(choice.actions[choice.probabilities.index(max(choice.probabilities))])

    def value(self, state: Any, period: int = 0) -> float:
        """The policy's return on the data it was learned from, which flatters it: see `evaluate`."""
        if entry := self.entry(state, period):
            return entry.value
        return 0.0 if self._key(state) in self._terminal else self._mean_values[period]

    def sample(
        self, state: Any, period: int = 0, allowed: Iterable[Any] | None = None, default: Any = None
    ) -> Decision:
        """Draw an action, by `probabilities`."""
        if allowed is not None or default is not None:
            shares = self.probabilities(state, period, allowed, default)
            (action,) = (self._random or random).choices(list(shares), list(shares.values()))
            return Decision(action, shares[action], self.version, self.entry(state, period) is None)
        try:
            edges, decisions = self._draws[state, period]
        except (KeyError, TypeError):
            edges, decisions = self._prepare_draw(state, period)
        return decisions[bisect_right(edges, (self._random or random).random())]

    def follow(self) -> Follower:
        """A new unit, whose past this keeps. Its `sample` uses the rules that `memory=True` adds."""
        return Follower(self)

    @cached_property
    def remembering(self) -> "Policy | None":
        """The rules that read a unit's past, or None. Their state is `as_fields`, with the past's fields added."""
        snapshot = self._snapshot
        if snapshot.memory is None or (tree := snapshot.memory.policy) is None:
            return None
        policy = Policy(tree.within(snapshot))
        policy._random, policy._fractions = self._random, self._fractions
        return policy

    def as_fields(self, state: Any) -> dict[str, Any]:
        """A state as the fields that were learned from. Those of a table are the parts of its label."""
        return self.rules.named(state) if self.rules else label_fields(self.label(state))

    def entry(self, state: Any, period: int = 0) -> Entry | None:
        """The snapshot's entry for a state, or None if it gets the fallback."""
        if type(period) is not int or not 0 <= period < len(self._entries):
            if self.horizon is None:
                raise Refused("period was given, but this policy has no horizon")
            period = whole_setting("period", period, 0, self.horizon - 1)
        return self._entries[period].get(self._key(state))

    def rounded(self) -> "Policy":
        """The policy that always takes the likeliest action. Values stay those of this policy."""

        def certain(choice: AnyChoice) -> AnyChoice:
            shares = choice.probabilities
            best = shares.index(max(shares)) if shares else -1
            return replace(choice, probabilities=tuple(float(place == best) for place in range(len(shares))))

        return self._rechosen(certain, certain(self._snapshot.fallback))

    def logged(self) -> "Policy":
        """The behaviour of the log that this policy was learned from. Values stay those of this policy."""

        def as_logged(entry: Entry) -> Entry:
            total = sum(entry.logged)
            if not total:
                return entry
            shares = tuple(n / total for n in entry.logged)
            return replace(entry, probabilities=shares, candidate=entry.candidate or entry.probabilities)

        return self._rechosen(as_logged, self._snapshot.fallback)

    def amended(self, **fields: Any) -> "Policy":
        """A copy with other top-level fields in its snapshot, such as a `version`."""
        return Policy(replace(self._snapshot, **fields))

    def to_json(self) -> bytes:
        """The snapshot, as docs/formats.md describes it."""
        return msgspec.json.encode(self._snapshot)

    @classmethod
    def from_json(cls, document: bytes | str) -> Self:
        """Raises `ValueError` if the document is no snapshot."""
        return cls(decode_snapshot(document))

    def save(self, path: FilePath) -> None:
        """Write the snapshot to a file, which appears whole or not at all."""
        with replacing(path) as file:
            file.write(self.to_json())

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a file that `save`, `fit` or the service wrote."""
        document = Path(path).read_bytes()
        try:
            # PowerShell and Notepad put a byte-order mark on what they save.
            return cls.from_json(document.decode(json.detect_encoding(document)))
        except ValueError as error:
            cause = "not a policy snapshot: it is not text" if isinstance(error, UnicodeError) else error
            raise ValueError(f"{path}: {cause}") from None

    def label(self, state: Any, limits: Limits | None = None) -> Label:
        """The label under which the policy knows a raw state. In a tree, that is the number of its rule."""
        return self._lookup.label(state, limits)

    def __repr__(self) -> str:
        size = f"{len(self._entries[0])} {self._lookup.noun}s"
        return f"<Policy version {self.version}: {size}, {self.transitions} transitions>"

    def __getstate__(self) -> dict[str, Any]:
        return {"document": self.to_json(), "_random": self._random}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from the first release holds the attributes themselves.
        Policy.__init__(self, state["_snapshot"] if "_snapshot" in state else decode_snapshot(state["document"]))
        self._random = state["_random"]

    def _key(self, state: Any) -> Label:
        return label_key(self._lookup.label(state))

    def _fallback(self) -> Choice:
        if not self._snapshot.fallback.actions:
            raise ValueError("the policy knows no action: it was made before anything was learned")
        return self._snapshot.fallback

    def _prepare_draw(self, state: Any, period: int) -> tuple[list[float], list[Decision]]:
        entry = self.entry(state, period)
        # Kept under the label, not the raw state, so that callers cannot grow this without bound.
        # A rule's number is no state, so it must not be found by `sample`.
        key = (entry.state, period, *(["rule"] if self.rules else [])) if entry else None
        if key not in self._draws:
            choice = entry or self._fallback()
            decisions = [
                Decision(self._fractions.given(action), share, self.version, entry is None)
                for action, share in zip(choice.actions, choice.probabilities, strict=True)
                if share > 0
            ]
            self._draws[key] = list(accumulate(d.probability for d in decisions[:-1])), decisions
        return self._draws[key]

    def _rechosen(self, change: Callable[[Entry], Entry], fallback: Choice) -> "Policy":
        # The budgets' expected use was worked out for the old probabilities.
        states, memory = tuple(map(change, self._snapshot.states)), self._snapshot.memory
        if memory and memory.policy:
            memory = replace(memory, policy=replace(memory.policy, states=tuple(map(change, memory.policy.states))))
        return self.amended(states=states, fallback=fallback, budgets=(), memory=memory)

    @cached_property
    def _terminal(self) -> frozenset[Label]:
        return frozenset(map(label_key, self._snapshot.terminal))

    @cached_property
    def _mean_values(self) -> list[float]:
        return [
            sum(e.value * e.visits for e in entries.values()) / (sum(e.visits for e in entries.values()) or 1)
            for entries in self._entries
        ]
