"""Takes off what pipelines wrap around a transition, and tells one transition from an array of them."""

import re
from typing import Any, NamedTuple

import msgspec

from spdstream.data.limits import Reason, Refused, quoted
from spdstream.data.transition import FIELDS
from spdstream.policy.encoding import FieldPath
from spdstream_connectors.decoding.logical import Reader, connect_reader, reader_at

NOT_AN_INSERT = b'{"__op":"u"}'  # stands in for a record whose headers say that it is none
_TEXT_OR_NAN = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN')
_OF_ENVELOPES = {"payload", "op", "__op", "__deleted"}


class Skipped(Exception):
    """A record that is sound, but holds no new transition."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


class Opened(NamedTuple):
    """A message's `content`, which lay at `place`, and which `reader` has yet to read by its schema.

    Messages that agree in the values at `deciding` are opened alike. One that is `skipped` holds nothing new.
    """

    content: Any
    place: FieldPath
    deciding: frozenset[FieldPath]
    reader: Reader | None = None
    skipped: str | None = None


def parse_json(value: bytes | str) -> Any:
    try:
        return msgspec.json.decode(value.removeprefix(b"\xef\xbb\xbf") if isinstance(value, bytes) else value)
    except UnicodeError:
        raise Refused("the record is not valid UTF-8", Reason.MALFORMED) from None
    except RecursionError:
        raise Refused("the record is nested too deeply", Reason.MALFORMED) from None
    except msgspec.DecodeError as error:
        if isinstance(value, bytes) and b"NaN" in value:  # as Python writes a missing number
            mended = _TEXT_OR_NAN.sub(lambda found: found[1] or b"null", value)
            if mended != value:
                return parse_json(mended)
        raise Refused(f"not valid JSON: {str(error).removeprefix('JSON is malformed: ')}", Reason.MALFORMED) from None


def is_array_row(value: Any) -> bool:
    """`[state, action, next_state, reward]` has a number where an array of transitions has its fourth."""
    return type(value) is list and len(value) in (4, 5) and not isinstance(value[3], list | dict)


def transitions_in(document: Any) -> list[dict[str, Any]]:
    """The transitions of one message, each as a record of fields."""
    if type(document) is dict and document.keys().isdisjoint(_OF_ENVELOPES):
        return [document]
    content, _, _, reader, skipped = opened(document)
    if skipped:
        raise Skipped(skipped)
    content = reader(content) if reader else content
    records = []
    for row in content if type(content) is list and not is_array_row(content) else [content]:
        if type(row) is not dict and not is_array_row(row):
            expected = "an object or [state, action, next_state, reward]"
            raise Refused(f"a transition is {expected}; got {quoted(content)}", Reason.MALFORMED)
        records.append(row if type(row) is dict else dict(zip(FIELDS, row, strict=False)))
    return records


def with_outbox_payload(row: dict[str, Any]) -> dict[str, Any]:
    """A row of an outbox table with the fields of its payload, which is JSON in a text. Any other row as it is."""
    if isinstance(payload := row.get("payload"), str) and _is_row(payload):
        return {name: value for name, value in row.items() if name != "payload"} | parse_json(payload)
    return row


def opened(document: Any) -> Opened:
    place: FieldPath = ()
    deciding: set[FieldPath] = set()
    reader = None
    if type(document) is dict and _is_connect(document):
        place, reader, document = ("payload",), connect_reader(document["schema"]), document["payload"]
        deciding = {("schema",)} if type(document) is dict else {("schema",), place}
        if document is None:
            return Opened(None, place, frozenset(deciding), skipped="tombstone")
    document = _from_text(document)
    if type(document) is not dict:
        return Opened(document, place, frozenset(deciding), reader)
    sides = [side for side in ("before", "after") if side in document and "op" in document]
    names = ["__op", "__deleted", *["op"] * bool(sides), *(side for side in sides if type(document[side]) is not dict)]
    deciding |= {(*place, name) for name in names if name in document}
    # An update or a delete is about a row that was already counted when it was inserted.
    operation = document["op"] if _is_debezium(document) else document.get("__op", "c")
    if document.get("__deleted") in ("true", True) or operation not in ("c", "r"):
        return Opened(None, place, frozenset(deciding), skipped="not_an_insert")
    if _is_debezium(document):
        document, place, reader = _from_text(document.get("after")), (*place, "after"), reader_at(reader, ("after",))
    return Opened(document, place, frozenset(deciding), reader)


def _from_text(value: Any) -> Any:
    """Outbox routers and MongoDB's connector put JSON inside a string."""
    return parse_json(value) if isinstance(value, str) and value.lstrip().startswith(("{", "[")) else value


def _is_connect(record: dict[str, Any]) -> bool:
    return len(record) == 2 and "payload" in record and "schema" in record


def _is_debezium(record: dict[str, Any]) -> bool:
    """A record of the user's own may have such fields too, but not with one of Debezium's operations and a row."""
    rows = [record[side] for side in ("before", "after") if side in record]
    return record.get("op") in ("c", "r", "u", "d", "t", "m") and bool(rows) and all(map(_is_row, rows))


def _is_row(value: Any) -> bool:
    return value is None or isinstance(value, dict) or (isinstance(value, str) and value.lstrip().startswith("{"))
