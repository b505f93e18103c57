"""`--default` and `--allowed`, each of which names a column or gives one value for all rows."""

from collections.abc import Collection
from typing import Any

from spdstream.data.labels import Label, label_key, logged_label
from spdstream.data.limits import quoted
from spdstream.deciding.frames import check_value
from spdstream.deciding.spellings import action_in, actions_in
from spdstream_connectors.mapping.roles import RoleReader


def read_terms(
    reading: RoleReader, default: str | None, allowed: str | None, known: Collection[Label] = ()
) -> dict[str, list[Any]]:
    """`known` are the policy's actions. A default for all rows must be among those, or among the allowed ones."""
    columns = {}
    for role, given, read in (("default", default, action_in), ("allowed", allowed, actions_in)):
        if reading.has(role):
            columns[role] = reading.spelt(role, read)
            continue
        if given is not None:
            check_value(f"--{role}", given, reading.names)
        columns[role] = [None if given is None else read(given)] * reading.size
    is_unchecked = default is not None and not reading.has("default") and allowed is None and known
    if is_unchecked and label_key(logged_label(action_in(default), "--default")) not in map(label_key, known):
        raise ValueError(
            f"--default {quoted(default)} is neither a column nor an action that the policy knows; list it in --allowed"
        )
    return columns
