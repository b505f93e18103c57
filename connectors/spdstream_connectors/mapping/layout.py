"""Finds which of a record's fields plays which role."""

from dataclasses import dataclass

from spdstream.limits import Reason, Refused, quoted
from spdstream.recipe import Path, find_path
from spdstream.transition import listed, plain_name, usual_field
from spdstream_connectors.mapping.fields import SINGLE_ROLES, Fields


@dataclass(frozen=True, eq=False)
class Layout:
    """`roles` gives each role's fields. `lacking` says what to tell a row that needs a role without any."""

    roles: dict[str, tuple[Path, ...]]
    lacking: dict[str, Refused]
    unused: int  # how many fields have no role

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(path for paths in self.roles.values() for path in paths))

    def names(self) -> dict[str, str]:
        return {role: ", ".join(".".join(path) for path in paths) for role, paths in self.roles.items()}


def _flag(role: str) -> str:
    return f"--{role.replace('_', '-')}"


class _Search:
    def __init__(self, fields: Fields, paths: list[Path], not_guessed: set[Path]) -> None:
        self._paths = paths
        named = [*fields.state, *fields.next_state, *filter(None, (getattr(fields, role) for role in SINGLE_ROLES))]
        taken = {self.named(name) for name in named} | not_guessed
        self._free = [path for path in paths if path not in taken]
        self.scope: Path = ()

    def named(self, name: str) -> Path | None:
        # Envelopes are already off, but users name fields as they see them in the topic.
        bare = name.removeprefix("payload.").removeprefix("after.")
        return find_path(name, self._paths) or find_path(bare, self._paths)

    def usual(self, role: str) -> Path | None:
        for scope in dict.fromkeys([self.scope, ()]):
            if name := self._usual_in(scope, role):
                return (*scope, name)
        return None

    def usual_anywhere(self, role: str) -> Path | None:
        scopes = dict.fromkeys(path[:-1] for path in self._free)
        found = [(*scope, name) for scope in scopes if (name := self._usual_in(scope, role))]
        return found[0] if len(found) == 1 else None

    def successor(self, path: Path) -> Path | None:
        """The field that holds the next value of a state's field: `next_stock`, `next.stock`, `next_obs.x`."""
        wanted = {plain_name("".join(("next", *path)))}
        for place, key in enumerate(path):
            for spelt in (f"next{key}", f"{key}next", f"new{key}"):
                wanted.add(plain_name("".join((*path[:place], spelt, *path[place + 1 :]))))
        found = [other for other in self._free if plain_name("".join(other)) in wanted]
        return found[0] if len(found) == 1 else None

    def missing(self, role: str, name: str | None = None) -> Refused:
        names = [".".join(path) for path in self._paths]
        nested = [".".join(path) for path in self._paths if len(path) > 1 and plain_name(path[-2]) == plain_name(role)]
        remedy = f"set {_flag(role)}" + {"next_state": " or --episode", "reward": " or --cost"}.get(role, "")
        if nested and role == "state":
            remedy += f" to its parts, such as {listed(nested)}"
        what = f"field {quoted(name)} for {role}" if name else f"field for {role}"
        return Refused(f"there is no {what}; the fields found are {listed(names)}; {remedy}", Reason.MISSING_FIELD)

    def _usual_in(self, scope: Path, role: str) -> str | None:
        return usual_field(role, [path[-1] for path in self._free if path[:-1] == scope], f"set {_flag(role)}")


def find_layout(fields: Fields, paths: list[Path], not_guessed: set[Path] | None = None) -> Layout:
    """Raises if a role is ambiguous. Fields in `not_guessed` get a role only by name."""
    search = _Search(fields, paths, not_guessed or set())
    roles: dict[str, tuple[Path, ...]] = {}
    lacking: dict[str, Refused] = {}

    def assign(role: str, found: list[Path | None], names: tuple[str, ...], needed: bool) -> None:
        if None not in found:
            roles[role] = tuple(path for path in found if path)
        elif needed:
            lacking[role] = search.missing(role, names[found.index(None)] if names else None)

    def single(role: str, needed: bool = False, guess: bool = True) -> None:
        name = getattr(fields, role)
        found = search.named(name) if name else search.usual(role) if guess and name is None else None
        assign(role, [found], (name,) if name else (), needed)

    action = search.named(fields.action) if fields.action else search.usual("action") or search.usual_anywhere("action")
    search.scope = action[:-1] if action else ()
    assign("state", list(map(search.named, fields.state)) or [search.usual("state")], fields.state, True)
    single("action", True)
    if not fields.episode:
        found = list(map(search.named, fields.next_state))
        if not found and fields.state and "state" in roles:
            found = list(map(search.successor, roles["state"]))
        if not fields.next_state and len(fields.state) <= 1 and not any(found):
            found = [search.usual("next_state")]
        assign("next_state", found or [None], fields.next_state, True)
    single("reward", bool(fields.reward), guess=not fields.cost)
    single("cost", bool(fields.cost), guess=not fields.reward and "reward" not in roles)
    if not {"reward", "cost"} & (roles.keys() | lacking.keys()):
        lacking["reward"] = search.missing("reward")
    single("done")
    single("truncated")
    for role in ("count", "reward_variance"):
        single(role, guess=not fields.episode)
    for role in ("episode", "step"):
        single(role, bool(getattr(fields, role)), guess=False)
    return Layout(roles, lacking, len(set(paths).difference(*roles.values())))


def table_layout(fields: Fields, paths: list[Path]) -> Layout:
    """A table's columns are the same in every row, so whatever is lacking is an error at once."""
    layout = find_layout(fields, paths)
    for refusal in layout.lacking.values():
        raise refusal
    for role in SINGLE_ROLES:
        if (name := getattr(fields, role)) and role not in layout.roles:
            raise _Search(fields, paths, set()).missing(role, name)
    return layout
