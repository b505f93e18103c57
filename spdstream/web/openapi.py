"""Builds JSON schemas, and lists the named ones under `components`, where code generators make types of them."""

from typing import Any

import msgspec
from fastapi import FastAPI

Schema = dict[str, Any]

_NAME = "x-name"


def named(name: str, schema: Schema) -> Schema:
    """A route holds the schema itself, and the description refers to it by `name`."""
    return schema | {_NAME: name}


def record(required: dict[str, Schema], **optional: Schema) -> Schema:
    return {"type": "object", "required": list(required), "properties": required | optional}


def list_of(schema: Schema) -> Schema:
    return {"type": "array", "items": schema}


def map_of(schema: Schema) -> Schema:
    return {"type": "object", "additionalProperties": schema}


def any_of(*schemas: Schema) -> Schema:
    return {"anyOf": list(schemas)}


def or_null(schema: Schema) -> Schema:
    return any_of(schema, {"type": "null"})


def one_or_many(schema: Schema) -> Schema:
    return any_of(schema, list_of(schema))


def schema_of(kind: type) -> Schema:
    """Of a struct or a dataclass, with each one inside it under its own name."""
    (root,), parts = msgspec.json.schema_components([kind], ref_template="{name}")

    def whole(node: Any, holds_fields: bool = False) -> Any:
        if not isinstance(node, dict):
            return list(map(whole, node)) if isinstance(node, list) else node
        if holds_fields:
            return {name: whole(field) for name, field in node.items()}
        if "$ref" in node:
            return named(node["$ref"], whole(parts[node["$ref"]]))
        # Generators take a field with a default to be always there, but ours are left out.
        return {key: whole(value, key == "properties") for key, value in node.items() if key != "default"}

    return whole(root)


def name_schemas(app: FastAPI) -> None:
    """Holds for routes that are added later too."""
    generate = app.openapi

    def description() -> dict[str, Any]:
        document = generate()  # FastAPI keeps this, so it is changed in place
        components = document.setdefault("components", {}).setdefault("schemas", {})
        document["paths"] = _referring(document["paths"], components)
        return document

    app.openapi = description  # type: ignore[method-assign]


def _referring(node: Any, components: dict[str, Schema]) -> Any:
    if not isinstance(node, dict):
        return [_referring(item, components) for item in node] if isinstance(node, list) else node
    inner = {key: _referring(value, components) for key, value in node.items() if key != _NAME}
    if inner.get("type") == "object" and "properties" not in inner:
        inner.setdefault("additionalProperties", True)  # or generators allow it no key at all
    if _NAME not in node:
        return inner
    if components.setdefault(node[_NAME], inner) != inner:
        raise ValueError(f"two different schemas are named {node[_NAME]}")
    return {"$ref": f"#/components/schemas/{node[_NAME]}"}
