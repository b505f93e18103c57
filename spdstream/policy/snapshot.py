"""The JSON document that a policy is stored and sent as. docs/formats.md describes each field."""

import math
from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec

from spdstream.data.labels import Label

SNAPSHOT_FORMAT = 1  # a table
RULES_FORMAT = 2
ANY_NUMBER = 1e300  # a split at this asks only whether a number is there

Whole = Annotated[int, msgspec.Meta(ge=0)]


class Choice(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What to do in a state that the policy has never seen."""

    actions: tuple[Label, ...]
    probabilities: tuple[float, ...]


class Entry(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What to do in one state, or under one rule. `logged` is how often the log took each action there.

    `scores` rank the actions for when the best is barred, with None for one that has no evidence. `gain` is
    the reward that a decision here is expected to add over the log's. `optimistic` is what explorers draw from.
    Behind a closed gate, `candidate` holds the probabilities that the learned arm draws from.
    """

    state: Label
    actions: tuple[Label, ...]
    probabilities: tuple[float, ...]
    value: float
    visits: int | float
    logged: tuple[int | float, ...] = ()
    period: Whole | None = None
    scores: tuple[float | None, ...] = ()
    gain: float | None = None
    optimistic: tuple[float, ...] = ()
    candidate: tuple[float, ...] = ()


class Split(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """Tests whether `field` is at most `at`, or else whether it is `among` some texts. `missing` is the answer
    for no value. `yes` and `no` are each the place of a later split, or −1 − the place of a rule in `states`.
    """

    field: str
    yes: int
    no: int
    at: float | None = None
    among: tuple[str, ...] = ()
    missing: bool = False


class Solve(msgspec.Struct, frozen=True):
    """How near the solver came to the saddle point."""

    converged: bool
    bellman_residual: float
    flow_residual: float
    duality_gap: float


class BudgetUse(msgspec.Struct, frozen=True):
    """A budget's expected cost per decision, and the reward that one more unit of cost would buy."""

    name: str
    limit: float
    use: float
    price: float | None  # None if the budget cannot be met
    met: bool


class Cap(msgspec.Struct, frozen=True):
    """At `most` so many of some actions for one unit, in any span of `seconds`.

    Those are the `actions` by their texts, and the ones with any of `parts`, each a place and a text.
    """

    name: str
    most: Whole
    seconds: Annotated[float, msgspec.Meta(gt=0)]
    actions: tuple[str, ...] = ()
    parts: tuple[tuple[int, str], ...] = ()


class Rollout(msgspec.Struct, frozen=True):
    """The shares of units that are in the learned arm and that explore. The rest are the control.

    `halted` says why a proven loss sent everyone back to their default. `phase` counts the times that the arms
    have begun, and `phase_version` is the first version of this one. The `caps` bind every arm.
    """

    learned: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.1
    explorers: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.1
    salt: str = "spdstream"
    auto: bool = False
    halted: str | None = None
    phase: int = 0
    phase_version: int = 0
    explorers_halted: str | None = None
    caps: tuple[Cap, ...] = ()


class Tree(msgspec.Struct, frozen=True, omit_defaults=True):
    """Further rules in a snapshot. Each field is as in the snapshot itself."""

    learner: dict[str, Any]
    states: tuple[Entry, ...]
    splits: tuple[Split, ...] = ()
    importance: dict[str, float] = {}

    @classmethod
    def of(cls, snapshot: "Snapshot") -> "Tree":
        return cls(snapshot.learner, snapshot.states, snapshot.splits, snapshot.importance)

    def within(self, snapshot: "Snapshot") -> "Snapshot":
        """As a snapshot of its own."""
        own = msgspec.structs.asdict(self)
        return msgspec.structs.replace(snapshot, **own, format=RULES_FORMAT, recipe=None, terminal=(), memory=None)


class Memory(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is remembered of each unit, in a policy that was learned with the units' pasts.

    Each of `tracks` is a set of actions that are counted together. The first holds the resting one, and an empty one
    stands for all others. In an action with parts, * stands for any value. `numbers` are the fields that get a running
    mean. A step is `gap` seconds, or else one decision, and `decay` is what it leaves of a count. `reward` is the log's
    mean. What is left of the `caps` is remembered too.

    `policy` is the tree that reads the past, if it was asked for. `adds` is its gain in value over the snapshot's own
    rules, and that gain's standard error, by the fit itself.
    """

    tracks: dict[str, tuple[Label, ...]]
    decay: Annotated[float, msgspec.Meta(gt=0, lt=1)]
    reward: float
    numbers: tuple[str, ...] = ()
    gap: Annotated[float, msgspec.Meta(gt=0)] | None = None
    caps: tuple[Cap, ...] = ()
    adds: tuple[float, float] | None = None
    policy: Tree | None = None


def timestamp() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Snapshot(msgspec.Struct, frozen=True, omit_defaults=True, kw_only=True):
    format: int
    version: Whole
    created_at: str
    transitions: Whole
    learner: dict[str, Any]
    solve: Solve | None = None
    budgets: tuple[BudgetUse, ...] = ()
    untried_share: Annotated[float, msgspec.Meta(ge=0, le=1)] = 1.0
    recipe: dict[str, Any] | None = None
    gate: str | None = None
    pinned: int | None = None
    states: tuple[Entry, ...]
    terminal: tuple[Label, ...] = ()
    fallback: Choice
    splits: tuple[Split, ...] = ()
    importance: dict[str, float] = {}
    notes: tuple[str, ...] = ()
    change: float | None = None
    rollout: Rollout | None = None
    mapping: dict[str, Any] = {}
    fingerprint: tuple[int, ...] = ()
    memory: Memory | None = None


class _Header(msgspec.Struct):
    format: int


def decode_snapshot(document: bytes | str) -> Snapshot:
    try:
        number = msgspec.json.decode(document, type=_Header).format
        known = number in (SNAPSHOT_FORMAT, RULES_FORMAT)
        snapshot = msgspec.json.decode(document, type=Snapshot) if known else None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"not a policy snapshot: {error}") from None
    if snapshot is None:
        raise ValueError(f"the snapshot has format {number}, and this spdstream reads up to {RULES_FORMAT}")
    _check(snapshot)
    if snapshot.memory and not snapshot.memory.tracks:
        raise ValueError("not a policy snapshot: its memory has no track")
    if snapshot.memory and snapshot.memory.policy:
        _check(snapshot.memory.policy.within(snapshot))
    return snapshot


def _check(snapshot: Snapshot) -> None:
    horizon = snapshot.learner.get("horizon")
    if horizon is not None and (type(horizon) is not int or horizon < 1):
        raise ValueError("not a policy snapshot: its horizon is not a whole number above 0")
    for place, entry in enumerate(snapshot.states):
        lengths = {len(entry.logged), len(entry.scores), len(entry.optimistic), len(entry.candidate)}
        if not _is_distribution(entry) or not lengths <= {0, len(entry.actions)}:
            raise ValueError(f"not a policy snapshot: states[{place}] needs one probability per action, sum 1")
        if (entry.period or 0) >= (horizon or 1):
            raise ValueError(f"not a policy snapshot: the period of states[{place}] is past the horizon")
    if snapshot.fallback.actions and not _is_distribution(snapshot.fallback):
        raise ValueError("not a policy snapshot: the fallback needs one probability per action, sum 1")
    if snapshot.format == RULES_FORMAT and not _is_tree(snapshot):
        raise ValueError("not a policy snapshot: its splits and rules do not form one tree")


def _is_tree(snapshot: Snapshot) -> bool:
    splits, rules = snapshot.splits, len(snapshot.states)
    if not splits:
        return rules <= 1
    children = sorted(child for split in splits for child in (split.yes, split.no))
    forward = all(not 0 <= child <= place for place, split in enumerate(splits) for child in (split.yes, split.no))
    numbered = [entry.state for entry in snapshot.states] == list(range(1, rules + 1))
    return forward and numbered and children == [*range(-rules, 0), *range(1, len(splits))]


def _is_distribution(choice: Choice | Entry) -> bool:
    shares = choice.probabilities
    return len(shares) == len(choice.actions) and math.isclose(sum(shares), 1, abs_tol=1e-3) and min(shares) >= 0
