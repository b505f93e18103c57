"""From a name on a command line to streams of bytes: folders, globs, compression and archives."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any
from urllib.parse import unquote

import zstandard

# Past this size, data may be at most so many times larger than its file. gzip cannot go far beyond that by itself.
FREELY_UNPACKED, MOST_RATIO = 256 << 20, 500
DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile)
TOO_LARGE = f"it unpacks past the limit of {FREELY_UNPACKED >> 20} MiB and {MOST_RATIO} times its size; unpack it first"
_BLOCK = 1 << 16


def parts_of(name: str) -> list[str]:
    """The files that a path, a folder or a glob stands for, with numbers in their names in order."""
    if name == "-" or (os.path.exists(name) and not os.path.isdir(name)):
        return [name]
    if not os.path.isdir(name):
        if not (matches := glob.glob(name, recursive=True)):
            os.stat(name)
        return list(
            dict.fromkeys(
                part
                for match in sorted(matches, key=_in_order)
                if not _is_aside(os.path.basename(match))
                for part in parts_of(match)
            )
        )
    found = (os.path.join(folder, file) for folder, _, files in os.walk(name) for file in files)
    parts = [path for path in found if not _is_aside(os.path.relpath(path, name)) and os.path.getsize(path)]
    if not parts:
        raise ValueError(f"the folder {name} holds no files")
    return sorted(parts, key=_in_order)


def partition_of(path: str) -> dict[str, Any]:
    """The columns that Hive's folders hold, as in `day=5/region=north/part-0.parquet`."""
    pairs = (unquote(folder).split("=", 1) for folder in path.split(os.sep)[:-1] if "=" in folder[1:])
    return {key: None if text == "__HIVE_DEFAULT_PARTITION__" else _typed(text) for key, text in pairs}


def _typed(text: str) -> Any:
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?", text):
        return float(text) if "." in text else int(text)
    return {"true": True, "false": False}.get(text, text)


def _is_aside(path: str) -> bool:
    """Markers, checksums and locks that tools leave beside the data."""
    return any(part.startswith((".", "_", "~$")) for part in path.split("/"))


def _in_order(path: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]{1,30})", path))]


class CountingStream(io.RawIOBase):
    """Tells `hear` how many bytes each read gave."""

    def __init__(self, file: Any, hear: Callable[[int], None]) -> None:
        self._file, self._hear, self.total = file, hear, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._file.readinto(buffer)
        self.total += size
        self._hear(size)
        return size


class _Zstd(io.RawIOBase):
    """The library's own reader takes a cut-off file for a whole one."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._held = file, memoryview(b"")
        self._frame: Any = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._held:
            ended = self._frame is None or self._frame.eof
            # Small reads, because each may unpack to thirty thousand times its size.
            if not (data := (self._frame.unused_data if self._frame and ended else b"") or self._file.read(2048)):
                if ended:
                    return 0
                raise EOFError("the file ended in the middle of a frame")
            self._frame = zstandard.ZstdDecompressor().decompressobj() if ended else self._frame
            self._held = memoryview(self._frame.decompress(data))
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size


def unpacked(raw: CountingStream) -> tuple[IO[bytes], str | None]:
    """The stream without its compression, and the name of that."""
    stream: Any = io.BufferedReader(raw, _BLOCK)
    head = stream.peek(10)
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream), "gzip"  # type: ignore[return-value]
    kinds: list[tuple[bytes, str, Any]] = [
        (rb"BZh[1-9]1AY", "bzip2", bz2.BZ2File),
        (rb"\xfd7zXZ", "xz", lzma.LZMAFile),
        (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", "zstd", _Zstd),
    ]  # fmt: skip
    for mark, name, opener in kinds:
        if re.match(mark, head):

            def check(size: int) -> None:
                if inner.total > max(FREELY_UNPACKED, MOST_RATIO * raw.total):  # noqa: B023
                    raise ValueError(TOO_LARGE)

            inner = CountingStream(opener(stream), check)
            return io.BufferedReader(inner, _BLOCK), name
    return stream, None


def on_disk(head: bytes, rest: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """Parquet and zip are read from their ends."""
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    file.write(head)
    shutil.copyfileobj(rest, file)
    file.seek(0)
    return file


def members(archive: zipfile.ZipFile) -> Iterator[tuple[str, IO[bytes]]]:
    """zipfile never gives more than the sizes that an archive declares, so those can be checked first."""
    listed = [item for item in archive.infolist() if item.file_size and not _is_aside(item.filename)]
    if sum(item.file_size for item in listed) > max(
        FREELY_UNPACKED, MOST_RATIO * sum(item.compress_size for item in listed)
    ):
        raise ValueError(TOO_LARGE)
    if not listed or any(item.flag_bits & 1 for item in listed):
        raise ValueError(
            "the archive is protected by a password; unpack it first" if listed else "the archive is empty"
        )
    for item in sorted(listed, key=lambda item: _in_order(item.filename)):
        with archive.open(item) as member:
            yield item.filename, member
