"""Refused records as JSON Lines, in two files that together stay under a size."""

import base64
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from spdstream.policy.snapshot import timestamp
from spdstream.runtime.storage import private_file, replacing
from spdstream.service.protocols import DeadLetter, Unwanted


def _line(letter: DeadLetter) -> bytes:
    entry: dict[str, object] = letter.stream._asdict() | {
        "offset": letter.offset,
        "reason": letter.problem.reason.value,
        "error": str(letter.problem),
        "at": timestamp(),
    }
    entry.update(_spelt("value", letter.value))
    if letter.key is not None:
        entry.update(_spelt("key", letter.key))
    if letter.headers:
        entry["headers"] = [{"name": name} | _spelt("value", value) for name, value in letter.headers]
    return json.dumps(entry).encode() + b"\n"


def _spelt(name: str, data: bytes | None) -> dict[str, str | None]:
    try:
        return {name: None if data is None else data.decode()}
    except UnicodeDecodeError:
        return {f"{name}_base64": base64.b64encode(data or b"").decode()}


def _read(name: str, entry: dict[str, str]) -> bytes | None:
    if f"{name}_base64" in entry:
        return base64.b64decode(entry[f"{name}_base64"])
    return entry[name].encode() if name in entry else None


def _letters(path: Path) -> Iterator[tuple[bytes, tuple[bytes, bytes | None]]]:
    """Each line, with its record's value and key."""
    with path.open("rb") as lines:
        for line in lines:
            with suppress(ValueError):
                entry = json.loads(line)
                yield line, (_read("value", entry) or b"", _read("key", entry))


class DeadLetterFile:
    def __init__(self, path: Path, max_bytes: int = 64 << 20) -> None:
        self._path, self._half = path, max_bytes // 2

    def store(self, letters: Sequence[DeadLetter]) -> None:
        size = self._path.stat().st_size if self._path.exists() else 0
        lines: list[bytes] = []
        for line in map(_line, letters):
            if size and size + len(line) > self._half:
                self._append(lines)
                self._path.replace(self._path.with_suffix(".old.jsonl"))
                size, lines = 0, []
            size += len(line)
            lines.append(line)
        self._append(lines)

    def records(self) -> Iterator[tuple[bytes, bytes | None]]:
        return (record for path in self._files() for _, record in _letters(path))

    def forget(self, unwanted: Unwanted) -> None:
        """Remove the letters whose value and key are `unwanted`, and any torn line."""
        for path in self._files():
            with replacing(path, private=True) as kept:
                kept.writelines(line for line, record in _letters(path) if not unwanted(*record))

    def close(self) -> None:
        """Nothing stays open."""

    def _files(self) -> Iterator[Path]:
        return filter(Path.exists, (self._path, self._path.with_suffix(".old.jsonl")))

    def _append(self, lines: list[bytes]) -> None:
        private_file(self._path)
        with self._path.open("a+b") as file:
            # A crash or a full disk may have left half a line.
            torn = file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n"
            file.writelines([b"\n", *lines] if torn else lines)
            file.flush()
            os.fsync(file.fileno())
