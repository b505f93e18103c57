"""Finds which of a record's fields plays which role."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from spdstream.data.limits import Reason, Refused
from spdstream.data.transition import listed, plain_name
from spdstream.policy.encoding import FieldPath
from spdstream_connectors.mapping.expressions import Expression, looks_worked_out, parsed
from spdstream_connectors.mapping.fields import SINGLE_ROLES, Fields
from spdstream_connectors.mapping.search import Search
from spdstream_connectors.mapping.wide import later_fields

EVERYONE = "everyone"  # the one state of a log that has none

_WORKED_OUT = ("reward", "cost", "done", "truncated", "where", "probability")
_OF_SEVERAL = ("action", "episode", "cluster")
_NEXT = re.compile(r"(^|[_. ])next([_. ]|$)", re.IGNORECASE)
_LOOKS = {
    "cost": re.compile(r"(^|_)(costs?|expenses?|fees?|penalty)$"),
    "ending": re.compile(
        r"(^|_)(done|churn(ed)?|terminat\w+|terminal|ended|closed|cancell?ed|died|dead|finished|game_?over)$"
    ),
    "time": re.compile(r"(^|_)(time|timestamp|date|datetime|ts|at)$"),
}


@dataclass(eq=False)
class Layout:
    """`roles` gives each role's fields, and `lacking` says what to tell a row that needs a role without any.

    `titles` names each of a role's fields: a feature, a one-hot action's label, or an operand of its formula.
    `doubted` are the roles that were guessed from a lone short name. `idle` are the fields that have no role, and
    `outside` those of them that the checks on the log read. Of those, `effects` are known to follow the action.
    `later` are the state's fields that are numbered as a later stage than the action.
    """

    roles: dict[str, tuple[FieldPath, ...]] = field(default_factory=dict)
    lacking: dict[str, Refused] = field(default_factory=dict)
    titles: dict[str, tuple[str, ...]] = field(default_factory=dict)
    formulas: dict[str, Expression] = field(default_factory=dict)
    doubted: tuple[str, ...] = ()
    idle: list[FieldPath] = field(default_factory=list)
    outside: list[FieldPath] = field(default_factory=list)
    effects: list[FieldPath] = field(default_factory=list)
    stateless: bool = False
    later: list[str] = field(default_factory=list)

    @property
    def paths(self) -> list[FieldPath]:
        return list(dict.fromkeys(path for paths in self.roles.values() for path in paths))

    @property
    def operands(self) -> list[FieldPath]:
        """The fields that only the expression of the reward or the cost reads."""
        roles = [role for role in ("reward", "cost") if role in self.formulas]
        others = {path for role, paths in self.roles.items() if role not in roles for path in paths}
        return list(dict.fromkeys(path for role in roles for path in self.roles[role] if path not in others))

    def matches(self, other: "Layout") -> bool:
        return (
            self.roles == other.roles
            and self.titles == other.titles
            and self.outside == other.outside
            and not self.lacking
        )

    def names(self) -> dict[str, str]:
        shown = {role: paths for role, paths in self.roles.items() if role != "unused_time"}
        return {role: ", ".join(".".join(path) for path in paths) or "a constant" for role, paths in shown.items()}

    def idle_like(self, kind: str) -> list[FieldPath]:
        """The fields without a role whose names suggest a `cost`, an `ending` or a `time`."""
        words = (re.sub(r"(?<=[a-z])(?=[A-Z])|[\s.-]", "_", path[-1]).casefold() for path in self.idle)
        return [path for path, word in zip(self.idle, words, strict=True) if _LOOKS[kind].search(word)]


class _Finder:
    def __init__(self, fields: Fields, paths: list[FieldPath], not_guessed: set[FieldPath]) -> None:
        self._fields, self.layout = fields, Layout()
        single = [name for role in SINGLE_ROLES if (name := getattr(fields, role))]
        parts = [part.strip() for name in single for part in name.split(",")]
        self.search = Search(paths, [*fields.features, *fields.state, *fields.next_state, *single, *parts], not_guessed)
        self._guessed: list[str] = []

    def find(self) -> Layout:
        fields, search, layout = self._fields, self.search, self.layout
        if fields.rows_are == "outcomes":
            self._outcomes()
        elif fields.rows_are in ("states", "payments"):
            self._named()
        elif fields.rows_are == "transitions":
            self._transitions()
        used = {path[:depth] for path in layout.paths for depth in range(1, len(path) + 1)}
        layout.idle = [path for path in search.paths if path not in used]
        layout.effects = [path for name in fields.effects for path in search.under(name).values()]
        unread = (path for path in layout.idle if not _NEXT.search(".".join(path)))
        layout.outside = sorted(unread, key=layout.effects.__contains__)
        if fields.episode and not (fields.step or fields.time) and (times := layout.idle_like("time")):
            layout.roles["unused_time"] = (times[0],)
        short = [role for role in ("state", "action", "next_state", "reward") if _is_short(layout.roles.get(role))]
        layout.doubted = tuple(role for role in short if role in self._guessed) if len(short) == 1 else ()
        return layout

    def _transitions(self) -> None:
        fields, search, layout = self._fields, self.search, self.layout
        action = (
            search.named(fields.action) if fields.action else search.usual("action") or search.usual_anywhere("action")
        )
        search.scope = action[:-1] if action else ()
        self._states(with_next=not (fields.episode or fields.one_step))
        if fields.may_lack_state and not (fields.state or fields.features):
            layout.stateless = layout.lacking.pop("state", None) is not None
        self._single("action", needed=True)
        if "action" in layout.lacking and (one_hot := search.one_hot(fields.action or "action")):
            del layout.lacking["action"]
            self._titled("action", one_hot)
        self._stages()
        self._rewards(needed=not fields.outcomes_follow and fields.missing_reward is None)
        for role in ("done", "truncated"):
            self._single(role)
        for role in ("count", "reward_variance"):
            self._single(role, guess=not (fields.episode or fields.features))
        for role in ("episode", "step", "time", "where", "cluster"):
            self._single(role, needed=bool(getattr(fields, role)), guess=False)
        self._single("id", guess=False)
        # Our own files give the probability within the unit's arm, which is not the one to weight by.
        is_ours = ("learnable",) in search.paths or {("arm",), ("decision_id",)} <= set(search.paths)
        self._single("probability", guess=not (is_ours or "count" in layout.roles))
        self._assign("learnable", [("learnable",) if ("learnable",) in search.paths else None], [], False)
        in_order = sorted(layout.lacking, key=lambda role: not getattr(fields, role, None))
        layout.lacking = {role: layout.lacking[role] for role in in_order}

    def _stages(self) -> None:
        """An action must not be chosen from what only a later stage shows."""
        roles = self.layout.roles
        state = (*roles.get("state", ()), *roles.get("features", ()))
        if "action" in self.layout.titles or not (self._fields.one_step or not self._fields.needs_next_state):
            return
        actions, state_names, names = (
            list(map(".".join, paths)) for paths in (roles.get("action", ()), state, self.search.paths)
        )
        sure, self.layout.later = later_fields(actions, state_names, names)
        if sure:
            self.layout.lacking["action"] = Refused(
                f"this looks like one row for each unit, in which {listed(sure)} comes after the first action, so that "
                f"cannot be chosen from it; the fields found are {listed(names)}; give each stage a row of its own",
                Reason.MISSING_FIELD,
            )

    def _named(self) -> None:
        fields = self._fields
        if fields.rows_are == "states":
            self._states(with_next=False)
        for role in ("step", "episode", "time", "action", "reward", "id", "probability"):
            self._single(role, needed=bool(getattr(fields, role)), guess=False)
        for role in ("done", "decision", "default", "allowed"):
            self._single(role, guess=False)
        if fields.metrics:
            self._titled("metrics", _by_title(self.search, fields.metrics, fields.metrics), fields.metrics)

    def _outcomes(self) -> None:
        """A name that was given for decisions holds for outcomes too, where they have such a field."""
        for role in ("episode", "time"):
            names = [getattr(self._fields, role), {"episode": "unit", "time": "time"}[role]]
            found = [self.search.several(name) for name in names if name]
            self._assign(role, next((paths for paths in found if None not in paths), [None]), names[:1], True)
        self._rewards(needed=self._fields.missing_reward is None)
        self._single("done")
        self._single("where", needed=bool(self._fields.where), guess=False)
        for role, usual in (("id", "id"), ("decision", "decision_id")):
            path = self.search.named(getattr(self._fields, role) or usual)
            self._assign(role, [None if path in self.layout.roles.get("episode", ()) else path], [], False)

    def _states(self, with_next: bool) -> None:
        fields, search = self._fields, self.search
        if fields.features:
            own = search.within_the_state(fields.features)
            self._titled("features", _by_title(search, fields.features, own), fields.features)
            if with_next:
                names = fields.next_state
                if len(names) != len(fields.features):
                    in_one_object = names and [f"{names[0]}.{name}" for name in fields.features]
                    names = tuple(in_one_object or map(search.next_name, own))
                self._titled("next_features", _by_title(search, fields.features, names), fields.next_state)
        else:
            self._assign("state", list(map(search.named, fields.state)) or [self._guess("state")], fields.state, True)
            if with_next:
                found = list(map(search.named, fields.next_state))
                if not found and fields.state and "state" in self.layout.roles:
                    found = list(map(search.successor, self.layout.roles["state"]))
                if not fields.next_state and len(fields.state) <= 1 and not any(found):
                    found = [self._guess("next_state")]
                self._assign("next_state", found or [None], fields.next_state, True)
        if not fields.needs_next_state and not fields.next_state:
            for role in ("next_state", "next_features"):
                self.layout.lacking.pop(role, None)

    def _rewards(self, needed: bool) -> None:
        fields, layout = self._fields, self.layout
        self._single("reward", needed and bool(fields.reward), guess=not fields.cost)
        self._single("cost", needed and bool(fields.cost), guess=not fields.reward and "reward" not in layout.roles)
        if needed and not {"reward", "cost"} & (layout.roles.keys() | layout.lacking.keys()):
            layout.lacking["reward"] = self.search.missing("reward")

    def _single(self, role: str, needed: bool = False, guess: bool = True) -> None:
        if not (name := getattr(self._fields, role)):
            self._assign(role, [self._guess(role) if guess and name is None else None], [], needed)
        elif role in _WORKED_OUT and not self.search.named(name) and looks_worked_out(name):
            formula = self.layout.formulas[role] = parsed(name)
            operands = {operand: path for operand in formula.names if (path := self.search.named(operand))}
            self.layout.roles[role], self.layout.titles[role] = tuple(operands.values()), tuple(operands)
        else:
            found = self.search.several(name) if role in _OF_SEVERAL else [self.search.named(name)]
            self._assign(role, found, name.split(",") if len(found) > 1 else [name], needed)

    def _guess(self, role: str) -> FieldPath | None:
        self._guessed.append(role)
        return self.search.usual(role)

    def _titled(self, role: str, by_title: dict[str, FieldPath], names: Sequence[str] = ()) -> None:
        self.layout.titles[role] = tuple(by_title)
        self._assign(role, list(by_title.values()) or [None], names, True)

    def _assign(self, role: str, found: Sequence[FieldPath | None], names: Sequence[str], needed: bool) -> None:
        if None not in found:
            self.layout.roles[role] = tuple(path for path in found if path)
        elif needed:
            self.layout.lacking[role] = self.search.missing(role, names[found.index(None)] if names else None)


def _is_short(paths: tuple[FieldPath, ...] | None) -> bool:
    return bool(paths) and len(plain_name(paths[0][-1])) <= 2  # type: ignore[index]


def _by_title(search: Search, titles: Sequence[str], names: Sequence[str]) -> dict[str, FieldPath]:
    """A record may leave any of them out, as JSON often does with a missing value."""
    pairs = zip(titles, names, strict=True)
    return {title + rest: path for title, name in pairs for rest, path in search.under(name).items()}


def find_layout(fields: Fields, paths: list[FieldPath], not_guessed: set[FieldPath] | None = None) -> Layout:
    """Raises if a role is ambiguous. Fields in `not_guessed` get a role only by name."""
    return _Finder(fields, paths, not_guessed or set()).find()


def table_layout(fields: Fields, paths: list[FieldPath]) -> Layout:
    """A table's columns are the same in every row, so whatever is lacking is an error at once."""
    finder = _Finder(fields, paths, set())
    layout, search = finder.find(), finder.search
    for refusal in layout.lacking.values():
        raise refusal
    for name in fields.features:
        if not any(f"{title}.".startswith(f"{name}.") for title in layout.titles["features"]):
            raise search.missing("features", name)
    for role, name in (
        *(("effects", name) for name in fields.effects),
        *(("metrics", name) for name in fields.metrics),
    ):
        if not search.under(name):
            raise search.missing(role, name)
    if fields.rows_are == "payments" and fields.decision and "decision" not in layout.roles:
        raise search.missing("decision", fields.decision)
    if "next_features" in layout.roles and (
        static := set(layout.titles["features"]) - set(layout.titles["next_features"])
    ):
        raise Refused(
            f"there is no field for the next value of {listed(sorted(static))}; name each feature's with --next-state, "
            "where one that does not change stands for itself",
            Reason.MISSING_FIELD,
        )
    for role, formula in layout.formulas.items():
        for name in formula.names:
            if name not in layout.titles[role]:
                raise search.missing(role, name)
    for role in SINGLE_ROLES:
        if (name := getattr(fields, role)) and role not in layout.roles and role not in fields.optional_roles:
            raise search.missing(role, name)
    return layout
