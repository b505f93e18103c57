"""The bytes that serializers put before a value to say which schema wrote it."""

import re

from spdstream_connectors.decoding.json_format import Json

APICURIO = bytes(9)  # a 0 and an id of eight bytes, whose first four are 0: Confluent's ids start at 1
LONGEST = 17
_CONFLUENT = {b"\0": 5, b"\1": LONGEST}  # before a four-byte id, and before a GUID

# Whether Apicurio's id is of an artifact or of its content is the producer's choice. A guess could find another schema.
_APICURIO_REMEDY = (
    "the record has Apicurio's schema id, of eight bytes or in a header, which is not read; give its producer "
    "apicurio.registry.as-confluent=true, apicurio.registry.use-id=contentId and "
    "apicurio.registry.headers.enabled=false"
)
_OTHERS = [
    (re.compile(rb"\0{5}.{4}", re.DOTALL), _APICURIO_REMEDY),
    (re.compile(rb"\x03[\0\x05].{16}", re.DOTALL), "the record has AWS Glue's framing, under which only JSON is read"),
    (re.compile(rb"\xc3\x01.{8}", re.DOTALL), "the record has Avro's single-object framing, which is not read"),
    (re.compile(rb"Obj\x01"), "the record is an Avro container file, which is not read"),
]


def framing_of(value: bytes) -> bytes:
    """Confluent's, or empty if it has none."""
    size = _CONFLUENT.get(value[:1], 0)
    return value[:size] if len(value) >= size and not value.startswith(APICURIO[:5]) else b""


def other_framing(value: bytes) -> Json | None:
    """For a value framed in another way. JSON needs no schema, and anything else is refused by name."""
    for pattern, refusal in _OTHERS if value[:1] != b"{" else ():
        if found := pattern.match(value):
            return Json(found.end(), otherwise=refusal)
    return None
