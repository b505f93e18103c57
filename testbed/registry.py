"""A stand-in for Confluent's Schema Registry, with as much of its API as serializers and the learner use."""

import json
import re
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        subject = unquote(urlsplit(self.path).path.split("/")[2])
        self._answer(
            200, self.server.register(json.loads(self.rfile.read(int(self.headers["Content-Length"]))), subject)
        )

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        server.asked.append(url.path)
        if server.down or url.path in server.failing:
            return self._answer(500, {})
        query = parse_qs(url.query)
        for entry in server.schemas:
            by_subject = f"/subjects/{entry['subject']}/versions/{entry['version']}"
            hidden = entry["subject"] in server.deleted and query.get("deleted") != ["true"]
            if unquote(url.path) in (
                f"/schemas/ids/{entry['id']}",
                f"/schemas/guids/{entry['guid']}",
                by_subject * (not hidden),
            ):
                if query.get("format") != ["serialized"] or server.descriptors == "ignored":
                    return self._answer(200, entry | {"schema": entry.get("text", entry["schema"])})
                return self._answer(500, {}) if server.descriptors == "fail" else self._answer(200, entry)
        return self._answer(404, {"error_code": 40403 if re.match("/schemas/", url.path) else 40401, "message": ""})

    def _answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *arguments):
        pass


class StandInRegistry(ThreadingHTTPServer):
    """It answers 500 while it is `down`, and for paths that are `failing`. Subjects can be soft-`deleted`.

    A Protobuf entry's `text` is served unless its descriptor is asked for. Asking can be `ignored`, or `fail`.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.schemas, self.asked = f"http://127.0.0.1:{self.server_port}", [], []
        self.down, self.failing, self.deleted = False, set(), set()
        self.descriptors = "given"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def register(self, body, subject="values"):
        versions = [entry for entry in self.schemas if entry["subject"] == subject]
        if known := [entry for entry in versions if entry["schema"] == body["schema"]]:
            return known[0]
        numbers = {"id": len(self.schemas) + 1, "guid": str(uuid.uuid4()), "version": len(versions) + 1}
        self.schemas.append(body | numbers | {"subject": subject})
        return self.schemas[-1]

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()


def protobuf_class(name, fields, others=(), imports=()):
    """A message class without protoc. Each field is its name and type, after `optional` or `repeated` if it is so."""
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds, unique = descriptor_pb2.FieldDescriptorProto, f"p{uuid.uuid4().hex[:8]}"
    file = descriptor_pb2.FileDescriptorProto(name=f"{unique}.proto", package=unique, syntax="proto3")
    file.dependency.extend(imported.DESCRIPTOR.file.name for imported in imports)
    level = file.enum_type.add(name="Level")
    for number, symbol in enumerate(("low", "full")):
        level.value.add(name=symbol, number=number)
    for own_name, own_fields in (*others, (name, fields)):
        message = file.message_type.add(name=own_name)
        for number, (*rule, field_name, kind) in enumerate(map(str.split, own_fields), 1):
            field = message.field.add(name=field_name, number=number, label=3 if rule == ["repeated"] else 1)
            if kind.islower() and "." not in kind:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
            else:
                field.type = kinds.TYPE_ENUM if kind == "Level" else kinds.TYPE_MESSAGE
                field.type_name = f".{kind}" if "." in kind else f".{unique}.{kind}"
            if rule == ["optional"]:
                field.proto3_optional, field.oneof_index = True, len(message.oneof_decl)
                message.oneof_decl.add(name=f"_{field_name}")
    descriptor_pool.Default().Add(file)
    return message_factory.GetMessageClass(descriptor_pool.Default().FindMessageTypeByName(f"{unique}.{name}"))
