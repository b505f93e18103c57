"""Finds fields among a record's own: by the user's name for them, or by their usual spellings."""

import re
from collections import defaultdict

from spdstream.data.limits import Reason, Refused, quoted
from spdstream.data.transition import listed, plain_name, usual_field, usual_spellings
from spdstream.policy.encoding import FieldPath, find_path
from spdstream_connectors.mapping.cells import DECIMAL_REMEDY


def flag(role: str) -> str:
    return f"--{role.replace('_', '-')}"


class Search:
    """Fields that `names` mean, and those in `not_guessed`, are never taken for a role by their spelling."""

    def __init__(self, paths: list[FieldPath], names: list[str], not_guessed: set[FieldPath]) -> None:
        self.paths = paths
        self._exact = {".".join(path): path for path in paths}
        self._by_plain: dict[str, list[FieldPath]] = defaultdict(list)
        for path in paths:
            self._by_plain[plain_name(".".join(path))].append(path)
        taken = {path for name in names for path in self.under(name).values()} | not_guessed
        self._free = [path for path in paths if path not in taken]
        self._scopes: dict[FieldPath, list[str]] = defaultdict(list)
        for path in self._free:
            self._scopes[path[:-1]].append(path[-1])
        self.scope: FieldPath = ()

    def named(self, name: str) -> FieldPath | None:
        """A number after a dot is a place in a list."""
        # Envelopes are already off, but users name fields as they see them in the topic.
        for spelt in (name, name.removeprefix("payload.").removeprefix("after.")):
            if found := find_path(spelt, self._by_plain.get(plain_name(spelt), [])):
                return found
        inside = re.fullmatch(r"(.+?)\.(\d+(?:\..+)?)", re.sub(r"\[(\d+)\]", r".\1", name))
        return (*outer, *inside[2].split(".")) if inside and (outer := self.named(inside[1])) else None

    def several(self, name: str) -> list[FieldPath | None]:
        """The field of exactly that name, or else those that it lists with commas."""
        return [found] if (found := self.named(name)) else [self.named(part.strip()) for part in name.split(",")]

    def under(self, name: str) -> dict[str, FieldPath]:
        """The field of that name, or else every field of the object of that name, each by the rest of its own name."""
        if path := self.named(name):
            return {"": path}
        wanted, depth = plain_name(name) + ".", name.count(".") + 1
        inside = (path for plain, paths in self._by_plain.items() if plain.startswith(wanted) for path in paths)
        return {"." + ".".join(path).split(".", depth)[-1]: path for path in inside}

    def within_the_state(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """A policy from Python knows as `stock` what a log holds as `state.stock` or `obs.stock`."""
        outer = {path[0] for path in self.paths if plain_name(path[0]) in usual_spellings("state")}
        spellings = [names, *(tuple(f"{key}.{name}" for name in names) for key in sorted(outer))]
        return max(spellings, key=lambda spelt: sum(bool(self.under(name)) for name in spelt))

    def usual(self, role: str) -> FieldPath | None:
        for scope in dict.fromkeys([self.scope, ()]):
            if name := self._usual_in(scope, role):
                return (*scope, name)
        return None

    def usual_anywhere(self, role: str) -> FieldPath | None:
        found = [(*scope, name) for scope in list(self._scopes) if (name := self._usual_in(scope, role))]
        return found[0] if len(found) == 1 else None

    def one_hot(self, name: str) -> dict[str, FieldPath]:
        """The fields of an object, or the columns `name_x`, `name_y`, each by the label that it stands for."""
        if inside := self.under(name):
            return {rest[1:]: path for rest, path in inside.items()}
        columns = {
            path[0][len(name) + 1 :]: path
            for path in self._free
            if path[0].casefold().startswith(f"{name.casefold()}_")
        }
        return columns if len(columns) > 1 else {}

    def successor(self, path: FieldPath) -> FieldPath | None:
        """The field that holds the next value of a state's field: `next_stock`, `next.stock`, `next_obs.x`."""
        wanted = {plain_name("".join(("next", *path)))}
        for place, key in enumerate(path):
            for spelt in (f"next{key}", f"{key}next", f"new{key}"):
                wanted.add(plain_name("".join((*path[:place], spelt, *path[place + 1 :]))))
        found = [other for other in self._free if plain_name("".join(other)).replace(".", "") in wanted]
        if not found and path not in self.paths:
            return self.named(self.next_name(".".join(path)))
        return found[0] if len(found) == 1 else None

    def next_name(self, name: str) -> str:
        """How the next value of a field or an object is spelt here."""
        keys = name.split(".")
        spellings = [f"next_{name}", f"next.{name}", f"next_state.{name}"] + [
            ".".join([*keys[:place], spelt, *keys[place + 1 :]])
            for place, key in enumerate(keys)
            for spelt in (f"next_{key}", f"{key}_next", f"new_{key}")
        ]
        return next((spelt for spelt in spellings if self.under(spelt)), spellings[0])

    def missing(self, role: str, name: str | None = None) -> Refused:
        names = list(self._exact)
        nested = [".".join(path) for path in self.paths if len(path) > 1 and plain_name(path[-2]) == plain_name(role)]
        role = "next_state" if role == "next_features" else role
        others = {"next_state": " or --episode, or --one-step", "reward": " or --cost", "state": " or --features"}
        remedy = f"set {flag(role)}"
        remedy += f" to its parts, such as {listed(nested)}" if nested and role == "state" else ""
        what = f"field {quoted(name)} for {role}" if name else f"field for {role}"
        text = f"there is no {what}; the fields found are {listed(names)}; {remedy}{others.get(role, '')}"
        is_decimal = any(path[-1] == "scale" and ".".join((*path[:-1], "value")) in self._exact for path in self.paths)
        return Refused(text + DECIMAL_REMEDY * is_decimal, Reason.MISSING_FIELD)

    def _usual_in(self, scope: FieldPath, role: str) -> str | None:
        return usual_field(role, self._scopes.get(scope, []), f"set {flag(role)}")
