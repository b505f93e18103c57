"""Takes a request's body into the inbox: all of its transitions, or none."""

import threading
from collections.abc import Sequence

import msgspec

from spdstream.data.batch import raise_first
from spdstream.data.columns import Problems
from spdstream.data.limits import Limits
from spdstream.service.protocols import Values
from spdstream_connectors.decoding.decoder import RecordDecoder
from spdstream_connectors.inbox import Inbox
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.mapper import Mapper

_CHECKED_AT_ONCE = 5000  # records, so that a bad request is refused before it has cost much


def _records(body: bytes) -> Sequence[bytes | msgspec.Raw]:
    try:
        elements = msgspec.json.decode(body, type=list[msgspec.Raw])
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        return [body]  # one object, or something that the decoder will name
    is_one_row = len(elements) in (4, 5) and not bytes(elements[3]).startswith((b"[", b"{"))
    return [body] if is_one_row else elements


class RequestChecker:
    """It has stages of its own, because the service's belong to the learner's thread."""

    def __init__(self, inbox: Inbox, fields: Fields, limits: Limits) -> None:
        self._inbox, self._lock = inbox, threading.Lock()
        self._decoder, self._mapper = RecordDecoder(fields, limits, quiet=True), Mapper(fields, limits)

    def accept(self, body: bytes) -> int:
        """Returns how many records were stored. Raises `Refused` or `Unavailable` having stored none."""
        records = _records(body.removeprefix(b"\xef\xbb\xbf"))
        self.check(records)
        self._inbox.append(list(map(bytes, records)))
        return len(records)

    def check(self, records: Sequence[bytes | msgspec.Raw]) -> None:
        for first in range(0, len(records), _CHECKED_AT_ONCE):
            values = Values.of(list(map(bytes, records[first : first + _CHECKED_AT_ONCE])))
            with self._lock:
                problems = self._mapper.check(self._decoder.decode(values))
            raise_first(Problems({first + record: problem for record, problem in problems.items()}), len(records))
