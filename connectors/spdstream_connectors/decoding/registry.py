"""Registries with Confluent's API. A record's framing is a 0 and a schema's four-byte id, or a 1 and its GUID."""

import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import httpx

from spdstream.data.labels import printable
from spdstream.data.limits import Reason, Refused, quoted
from spdstream.runtime.calling import http_client
from spdstream.service.protocols import Unavailable
from spdstream_connectors.decoding.formats import Format
from spdstream_connectors.decoding.json_format import Json

_NOT_FOUND = (40401, 40402, 40403)  # the registry's own codes: a bare 404 may come from a wrong address
_FETCH_SECONDS = 0.5  # at a time, so that other streams get their turn
_REFUSALS_KEPT_SECONDS = 60.0
_MOST_REFERENCES = 200


class Registry:
    def __init__(self, url: str, user: str | None = None, password: str | None = None) -> None:
        if not url.startswith(("http://", "https://")):
            raise ValueError("--schema-registry must start with http:// or https://")
        # Credentials leave the address, so that no message can repeat them.
        address = httpx.URL(url)
        user, password = user or address.username, password or address.password
        auth = (user, password) if user else None
        self._http = http_client(url, base_url=address.copy_with(userinfo=b""), auth=auth, timeout=5)
        self._formats: dict[bytes, Format] = {}
        self._refusals: dict[bytes, str] = {}
        self._failures: dict[bytes, tuple[str, float]] = {}  # why, and until when it is not asked again
        self._forget_at = 0.0

    def fetch(self, framings: Iterable[bytes]) -> None:
        """Learn what each stands for. Raises `Unavailable` if that fails or is not done yet; a later call goes on."""
        deadline = time.monotonic() + _FETCH_SECONDS
        if time.monotonic() > self._forget_at:  # a schema may have been registered since
            self._refusals, self._forget_at = {}, time.monotonic() + _REFUSALS_KEPT_SECONDS
        for framing in framings:
            if framing not in self._formats and framing not in self._refusals:
                if time.monotonic() > deadline:
                    self._forget_at = time.monotonic() + _REFUSALS_KEPT_SECONDS
                    raise Unavailable("their schemas are being fetched from the registry")
                self._fetch(framing)

    def format_of(self, framing: bytes) -> Format:
        """For one that was just fetched."""
        if framing in self._refusals:
            raise Refused(self._refusals[framing], Reason.MALFORMED)
        return self._formats[framing]

    def _fetch(self, framing: bytes) -> None:
        why, retry_at = self._failures.get(framing, ("", 0.0))
        if (began := time.monotonic()) < retry_at:
            raise Unavailable(why)
        try:
            self._formats[framing] = self._format(framing)
        except Refused as error:
            self._refusals[framing] = str(error)
        except Unavailable as error:  # a registry that hangs must not take most of the learner's time
            self._failures[framing] = (str(error), time.monotonic() + 5 * (time.monotonic() - began))
            raise
        self._failures.pop(framing, None)

    def _format(self, framing: bytes) -> Format:
        name = f"guids/{uuid.UUID(bytes=framing[1:])}" if framing[0] else f"ids/{int.from_bytes(framing[1:])}"
        entry = self._get(path := f"schemas/{name}", {})
        kind = entry.get("schemaType") or "AVRO"
        try:
            if kind == "JSON":
                return Json(len(framing))
            if kind == "AVRO":
                from spdstream_connectors.decoding.avro import Avro

                return Avro(len(framing), [*self._referred_to(entry, {}, {}).values(), entry["schema"]])
            if kind == "PROTOBUF":
                return self._protobuf(len(framing), path, entry)
        except (Refused, Unavailable):
            raise
        except Exception as error:  # each library has many kinds
            if isinstance(error, ImportError) and "_pb2" not in str(error):
                cure = f"in a clone of spdstream, run pip install -c constraints.txt '.[{kind.lower()}]'"
                raise Unavailable(f"{kind} needs an extra: {cure}") from None
            raise Refused(f"{path} is not valid {kind}: {printable(str(error)[:200])}") from None
        raise Refused(f"{path} is {quoted(kind)}; only Avro, Protobuf and JSON are read")

    def _protobuf(self, framing: int, path: str, entry: dict[str, Any]) -> Format:
        """From the schema's text. Apicurio gives no descriptor, and Karapace's can be incomplete or an error."""
        from spdstream_connectors.decoding.protobuf import Protobuf

        texts = self._referred_to(entry, {}, {}) | {"(record)": entry["schema"]}
        try:
            return Protobuf(framing, texts)
        except (ValueError, ImportError):
            with suppress(Exception):  # then the fault in the text is the one to tell of
                entry = self._get(path, query := {"format": "serialized"})
                return Protobuf(framing, self._referred_to(entry, query, {}) | {"(record)": entry["schema"]})
            self._get(path, {})  # the records wait if the registry has just gone down
            raise

    def _referred_to(
        self, entry: dict[str, Any], query: dict[str, str], found: dict[str, str], depth: int = 0
    ) -> dict[str, str]:
        """By name, each after those that it refers to itself."""
        for reference in entry.get("references") or ():
            if depth + len(found) > _MOST_REFERENCES:
                raise ValueError(f"it has more than {_MOST_REFERENCES} references")
            if reference["name"] not in found:
                path = f"subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}"
                referred = self._get(path, query | {"deleted": "true"})
                self._referred_to(referred, query, found, depth + 1)[reference["name"]] = referred["schema"]
        return found

    def _get(self, path: str, query: dict[str, str]) -> dict[str, Any]:
        try:
            response = self._http.get(path, params=query)
        except httpx.HTTPError as error:
            raise Unavailable(f"the schema registry cannot be reached ({type(error).__name__})") from None
        try:
            body = dict(response.json())
        except (ValueError, TypeError):
            body = {}
        if response.status_code == 404 and body.get("error_code") in _NOT_FOUND:
            raise Refused(f"the Schema Registry has no {path}")
        if response.status_code != 200 or "schema" not in body:
            raise Unavailable(f"the schema registry answered {response.status_code} for {path}")
        return body
