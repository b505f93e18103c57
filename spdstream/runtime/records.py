"""Stores dataclasses of arrays as the trees that archives hold. Only the declared types are ever built.

A class whose field has been renamed keeps the old key in `STORED_AS`.
"""

from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np


def dumped(value: Any) -> Any:
    if is_dataclass(value):
        return {_key(value, field.name): dumped(getattr(value, field.name)) for field in fields(value)}
    if hasattr(value, "_asdict"):
        return {name: dumped(part) for name, part in value._asdict().items()}
    if isinstance(value, list) and any(is_dataclass(item) or isinstance(item, np.ndarray) for item in value):
        return {str(place): dumped(item) for place, item in enumerate(value)}
    return value.item() if isinstance(value, np.generic) else value


def restored(kind: Any, tree: Any) -> Any:
    if tree is None:
        return None
    if get_origin(kind) is UnionType:
        kind = get_args(kind)[0]
    if is_dataclass(kind) or hasattr(kind, "_fields"):
        # A field that an older file lacks takes its default.
        stored = {name: part for name, part in get_type_hints(kind).items() if _key(kind, name) in tree}
        return kind(**{name: restored(part, tree[_key(kind, name)]) for name, part in stored.items()})
    if get_origin(kind) is list and isinstance(tree, dict):
        return [restored(get_args(kind)[0], tree[str(place)]) for place in range(len(tree))]
    return _as_tuples(tree) if get_origin(kind) is tuple else tree


def _key(record: Any, name: str) -> str:
    return getattr(record, "STORED_AS", {}).get(name, name)


def _as_tuples(tree: Any) -> Any:
    return tuple(map(_as_tuples, tree)) if isinstance(tree, list | tuple) else tree
