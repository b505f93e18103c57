"""From a registry's Protobuf files, as text or as descriptors, to descriptors."""

import base64
import importlib
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from spdstream.service.protocols import Unavailable

_BASE64 = re.compile(r"[A-Za-z0-9+/]+=*\s*")
_IMPORT = re.compile(r"""\bimport\s*(?:public|weak)?\s*["']([^"'\n]+)["']""")
_BUILT_IN = re.compile(r"google/(protobuf|type)/[a-z_]+\.proto|confluent/(meta|types?/decimal)\.proto")
_META_OPTION = 1088
_COMPILE_SECONDS = 30


def descriptors(files: dict[str, str]) -> list[FileDescriptorProto]:
    """Each after those that it imports. `files` are in that order too, by the name that imports them."""
    found: dict[str, FileDescriptorProto] = {}
    for name, schema in files.items():
        if _BASE64.fullmatch(schema):
            file = FileDescriptorProto.FromString(base64.b64decode(schema))
        else:
            for imported in filter(_BUILT_IN.fullmatch, _IMPORT.findall(schema)):
                _add_built_in(imported, found)
            file = _compiled(name, schema, list(found.values()))
        for imported in file.dependency:
            _add_built_in(imported, found)
        file.name = name
        found.setdefault(name, file)
    if not file.message_type:
        raise ValueError("it has no message")
    return list(found.values())


def _compiled(name: str, text: str, known: list[FileDescriptorProto]) -> FileDescriptorProto:
    """protoc gets a process of its own, as it writes its errors straight to the terminal."""
    if find_spec("grpc_tools") is None:
        raise ModuleNotFoundError("grpc_tools")
    with tempfile.TemporaryDirectory() as folder:
        # The registry's own name for the file never becomes a path.
        Path(folder, "(schema).proto").write_text(text, encoding="utf-8")
        Path(folder, "known").write_bytes(FileDescriptorSet(file=known).SerializeToString())
        command = [sys.executable, "-c", "import sys, grpc_tools.protoc as p; sys.exit(p.main(sys.argv))"]
        command += ["--proto_path=.", "--descriptor_set_in=known", "--descriptor_set_out=out", "(schema).proto"]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_COMPILE_SECONDS)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise Unavailable(f"protoc did not run ({type(error).__name__})") from None
        if done.returncode < 0:
            raise Unavailable(f"protoc was ended by signal {-done.returncode}")
        if done.returncode:
            first_error = done.stderr.decode(errors="replace").partition("\n")[0]
            raise ValueError(first_error.replace("(schema).proto", name))
        return FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]


def _add_built_in(name: str, found: dict[str, FileDescriptorProto]) -> None:
    if name not in found:
        file = _built_in(name)
        for imported in file.dependency:
            _add_built_in(imported, found)
        found[name] = file


def _built_in(name: str) -> FileDescriptorProto:
    """The files that a registry knows without a reference."""
    if not _BUILT_IN.fullmatch(name):
        raise ValueError(f"it imports {name}, but has no reference to it")
    if name.startswith("google/"):
        module = importlib.import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
        return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    if name == "confluent/meta.proto":
        return _meta(name)
    file = FileDescriptorProto(name=name, package="confluent.type", syntax="proto3")
    fields = file.message_type.add(name="Decimal").field
    kinds = {"value": Field.TYPE_BYTES, "precision": Field.TYPE_UINT32, "scale": Field.TYPE_INT32}
    for number, (field, kind) in enumerate(kinds.items(), 1):
        fields.add(name=field, number=number, type=kind, label=Field.LABEL_OPTIONAL)
    return file


def _meta(name: str) -> FileDescriptorProto:
    """Confluent's options. They change no value, but a text that uses them does not compile without them."""
    file = FileDescriptorProto(name=name, package="confluent", syntax="proto3")
    file.dependency.append("google/protobuf/descriptor.proto")
    meta = file.message_type.add(name="Meta")
    one, many = {"label": Field.LABEL_OPTIONAL}, {"label": Field.LABEL_REPEATED}
    meta.field.add(name="doc", number=1, type=Field.TYPE_STRING, **one)
    meta.field.add(name="params", number=2, type=Field.TYPE_MESSAGE, type_name=".confluent.Meta.Pair", **many)
    meta.field.add(name="tags", number=3, type=Field.TYPE_STRING, **many)
    pair = meta.nested_type.add(name="Pair")
    for number, field in enumerate(("key", "value"), 1):
        pair.field.add(name=field, number=number, type=Field.TYPE_STRING, **one)
    for place in ("file", "message", "field", "enum", "enum_value"):
        options = f".google.protobuf.{place.title().replace('_', '')}Options"
        kind = {"type": Field.TYPE_MESSAGE, "type_name": ".confluent.Meta"}
        file.extension.add(name=f"{place}_meta", number=_META_OPTION, extendee=options, **kind, **one)
    return file
