"""Actions and lists of them, as a table's cell holds them."""

import re
from functools import lru_cache
from typing import Any

import msgspec

from spdstream.data.limits import Reason, Refused

_ITEM = re.compile(r"""\s*(\([^()]*\)|\[[^\[\]]*\]|"[^"]*"|'[^']*'|[^,;|]*?)\s*(?:[,;|]|$)""")


def action_in(cell: Any) -> Any:
    """An action with parts may be a list, or a text in brackets.

    >>> action_in(" (push, 10, spring) "), action_in('["push", 10]'), action_in("2.50")
    (('push', '10', 'spring'), ('push', '10'), '2.50')
    """
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if isinstance(cell, list | tuple):
        return tuple(cell)
    return _action_in_text(cell) if isinstance(cell, str) else cell


def actions_in(cell: Any) -> tuple[Any, ...]:
    """
    >>> actions_in("none|mail"), actions_in("[none, (push, 10)]"), actions_in('["none", ["push", 10]]')
    (('none', 'mail'), ('none', ('push', '10')), ('none', ('push', 10)))
    """
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if cell is None or cell != cell or cell == "":
        raise Refused("allowed is empty; list at least the default", Reason.MISSING_FIELD)
    if isinstance(cell, str):
        return _actions_in_text(cell)
    return tuple(map(action_in, cell)) if isinstance(cell, list | tuple | set | frozenset) else (cell,)


def as_listed(action: Any, allowed: tuple[Any, ...] | None) -> Any:
    """Parts that were read from a text are texts, and one column must not spell an action in two ways.

    >>> as_listed(("push", "10"), ("none", ("push", 10)))
    ('push', 10)
    """
    if type(action) is not tuple or not allowed or action in allowed:
        return action
    return next((one for one in allowed if type(one) is tuple and tuple(map(str, one)) == action), action)


@lru_cache(4096)
def _action_in_text(text: str) -> Any:
    text = text.strip()
    if text[:1] + text[-1:] in ("()", "[]") and "," in text:
        return tuple(part.strip().strip("\"'") for part in text[1:-1].split(","))
    return text or None


@lru_cache(4096)
def _actions_in_text(text: str) -> tuple[Any, ...]:
    text = text.strip()
    if text.startswith("["):
        try:
            return tuple(map(action_in, msgspec.json.decode(text, type=list[Any])))
        except msgspec.DecodeError:
            pass  # a database prints a list without quotes
    inner = text[1:-1] if text[:1] + text[-1:] in ("[]", "{}") else text
    return tuple(action_in(item.strip("\"'")) for item in _ITEM.findall(inner) if item)
