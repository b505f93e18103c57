"""Records in Confluent's Schema Registry framing: a zero byte, a four-byte schema id, then Avro or JSON."""

import io
import json
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import quote

import httpx

from spdstream.limits import Reason, Refused, quoted
from spdstream.service.protocols import Unavailable
from spdstream_connectors.decoding.envelopes import parse_json

_HEADER = 5
_NOT_FOUND = (40401, 40402, 40403)  # the registry's own codes: a bare 404 may come from a wrong address


def is_framed(value: bytes) -> bool:
    return len(value) >= _HEADER and value[0] == 0


def parse_without_registry(value: bytes) -> Any:
    try:
        document = parse_json(value[_HEADER:])
    except Refused:
        document = None
    if not isinstance(document, dict | list):
        raise Refused(
            "the record has Schema Registry framing, but is not JSON; set --schema-registry", Reason.MALFORMED
        )
    return document


class Registry:
    def __init__(self, url: str, user: str | None = None, password: str | None = None) -> None:
        try:
            import fastavro
        except ImportError:
            raise ValueError("--schema-registry needs the avro extra: pip install 'spdstream[avro]'") from None
        if not url.startswith(("http://", "https://")):
            raise ValueError("--schema-registry must start with http:// or https://")
        self._avro = fastavro
        # Credentials leave the address, so that no message can repeat them.
        address = httpx.URL(url)
        user, password = user or address.username, password or address.password
        auth = (user, password) if user else None
        self._http = httpx.Client(base_url=address.copy_with(userinfo=b""), auth=auth, timeout=5)
        self._parsers: dict[int, Callable[[bytes], Any]] = {}

    def parse(self, value: bytes) -> Any:
        """Raises `Unavailable` while the registry cannot say what the schema is."""
        number = int.from_bytes(value[1:_HEADER])
        if number not in self._parsers:
            self._parsers[number] = self._parser(number)
        return self._parsers[number](value[_HEADER:])

    def _parser(self, number: int) -> Callable[[bytes], Any]:
        entry = self._get(f"schemas/ids/{number}")
        kind = entry.get("schemaType") or "AVRO"
        if kind == "JSON":
            return parse_json
        if kind != "AVRO":
            raise Refused(f"schema {number} is {quoted(kind)}; only Avro and JSON are read", Reason.MALFORMED)
        try:
            return partial(self._read_avro, self._schema(entry, {}))
        except (Refused, Unavailable):
            raise
        except Exception as error:  # fastavro raises many kinds
            raise Refused(f"schema {number} is not valid Avro: {quoted(str(error))}", Reason.MALFORMED) from None

    def _schema(self, entry: dict[str, Any], named: dict[str, Any]) -> Any:
        for reference in entry.get("references") or ():
            if reference["name"] not in named:
                path = f"subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}"
                self._schema(self._get(path), named)
        return self._avro.parse_schema(json.loads(entry["schema"]), named)

    def _read_avro(self, schema: Any, payload: bytes) -> Any:
        stream = io.BytesIO(payload)
        try:
            document = self._avro.schemaless_reader(stream, schema, None)
        except Exception as error:
            raise Refused(f"not valid Avro for its schema ({type(error).__name__})", Reason.MALFORMED) from None
        if stream.read(1):
            raise Refused("not valid Avro for its schema: bytes are left over", Reason.MALFORMED)
        return document

    def _get(self, path: str) -> dict[str, Any]:
        try:
            response = self._http.get(path)
        except httpx.HTTPError as error:
            raise Unavailable(f"the schema registry cannot be reached ({type(error).__name__})") from None
        try:
            body = dict(response.json())
        except (ValueError, TypeError):
            body = {}
        if response.status_code == 404 and body.get("error_code") in _NOT_FOUND:
            raise Refused(f"the Schema Registry has no {path}", Reason.MALFORMED)
        if response.status_code != 200 or "schema" not in body:
            raise Unavailable(f"the schema registry answered {response.status_code} without a schema")
        return body
