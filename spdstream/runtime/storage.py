"""Files that are either whole or absent, and archives of JSON and arrays that never hold a pickle."""

import hashlib
import io
import os
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import msgspec

ARCHIVE_FORMAT = 2  # one that holds all of its own bytes is still written as format 1
_SMALLEST_BLOCK, _LARGEST_BLOCK = 1 << 12, 1 << 22
_WORTH_SHARING = 1 << 16  # bytes

FilePath = str | os.PathLike[str]
# A tree of dicts whose leaves are arrays, bytes or anything that JSON holds.
StateDict = dict[str, Any]


class Damaged(ValueError):
    """A stored file is torn, corrupt or something else altogether."""


def sync_folder(folder: Path) -> None:
    """Make renames in `folder` survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def make_private(path: Path) -> None:
    """Only its owner may then use it. A mounted volume may belong to somebody else, and then stays as it is."""
    with suppress(PermissionError, FileNotFoundError):
        if (mode := path.stat().st_mode) & 0o077:
            path.chmod(mode & 0o2700)


def private_folder(path: Path) -> None:
    path.mkdir(0o700, parents=True, exist_ok=True)
    make_private(path)


def private_file(path: Path) -> None:
    """An empty one, unless it is there."""
    if not path.exists():
        path.touch(0o600)
    make_private(path)


class FolderLock:
    """Makes the folder, and keeps other processes out of it. The kernel releases it however the process ends."""

    def __init__(self, folder: Path, refusal: str) -> None:
        self._path = folder / "lock"
        self._refusal = refusal
        self._file = self._locked()

    def renew(self) -> None:
        """The folder may have been replaced."""
        if not (self._path.exists() and os.path.samestat(self._path.stat(), os.fstat(self._file.fileno()))):
            old, self._file = self._file, self._locked()
            old.close()

    def close(self) -> None:
        self._file.close()

    def _locked(self) -> IO[str]:
        import fcntl  # a client also runs on Windows

        private_folder(self._path.parent)
        private_file(self._path)
        file = self._path.open("a")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise ValueError(self._refusal) from None
        return file


@contextmanager
def replacing(path: FilePath, private: bool = False) -> Iterator[IO[bytes]]:
    """Write a file that takes the place of `path` only once it is wholly on disk."""
    path = Path(path)
    if path.exists() and not path.is_file():  # a pipe or a device must not be renamed over
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name}.partial")
    try:
        if private:
            private_file(partial)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException as error:
        with suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    sync_folder(path.parent)


def _cut(data: memoryview) -> Iterator[memoryview]:
    """Into falling powers of two, so that data which grows at its end keeps nearly all of its blocks.

    The last piece may be smaller than any block.
    """
    while len(data) >= _SMALLEST_BLOCK:
        size = min(1 << (len(data).bit_length() - 1), _LARGEST_BLOCK)
        yield data[:size]
        data = data[size:]
    yield data


class Blocks:
    """Those of the archives in `folder`. `written` counts the bytes that had to be written."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "blocks"
        self.written = 0

    def path(self, name: str) -> Path:
        return self._folder / f"{bytes.fromhex(name).hex()}.block"

    def put(self, data: memoryview) -> str:
        """A block that is there is read back, so that no new archive rests on a damaged one."""
        path = self.path(name := _block_name(data))
        if not (path.exists() and path.read_bytes() == data.tobytes()):
            private_folder(self._folder)
            with replacing(path, private=True) as file:
                file.write(data)
            self.written += len(data)
        return name

    def get(self, name: str) -> bytes:
        if _block_name(data := self.path(name).read_bytes()) != name:
            raise ValueError(f"{self.path(name)} has changed")
        return data

    def keep_only(self, paths: Collection[Path]) -> None:
        for path in {*self._folder.glob("*.block"), *self._folder.glob(".*.block.partial")}.difference(paths):
            path.unlink()


def _block_name(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def write_archive(path: FilePath, tree: StateDict, private: bool = False) -> None:
    """Write a zip file: `contents.json`, and one member for each array or byte string in `tree`."""
    import numpy as np  # a client saves policies with `replacing`, and has no NumPy

    members: StateDict = {}
    contents = _without_members(tree, "", members, long_lists=False)
    with replacing(path, private) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in members.items():
            with archive.open(name, "w", force_zip64=name.endswith(".npy") or len(value) > 1 << 30) as member:
                if name.endswith(".npy"):
                    np.lib.format.write_array(member, value, allow_pickle=False)
                else:
                    member.write(value)
        archive.writestr("contents.json", msgspec.json.encode(contents | {"format": 1, "members": list(members)}))


def write_shared_archive(path: Path, tree: StateDict) -> int:
    """Write a private archive whose bulk is in the blocks beside it. Returns how many bytes that took.

    Each member is a list of pieces: the name of a block, or a number of bytes to take from `rest.bin`.
    """
    members: StateDict = {}
    contents = _without_members(tree, "", members, long_lists=True)
    if sum(getattr(value, "nbytes", None) or len(value) for value in members.values()) < _WORTH_SHARING:
        write_archive(path, tree, private=True)
        return path.stat().st_size
    blocks, rest = Blocks(path.parent), io.BytesIO()
    pieces = {
        name: [blocks.put(piece) if len(piece) >= _SMALLEST_BLOCK else rest.write(piece) for piece in _pieces(value)]
        for name, value in members.items()
    }
    contents |= {"format": ARCHIVE_FORMAT, "members": list(members), "pieces": pieces}
    with replacing(path, True) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("rest.bin", rest.getvalue())
        archive.writestr("contents.json", msgspec.json.encode(contents))
    return blocks.written + path.stat().st_size


def _without_members(node: Mapping[str, Any], prefix: str, members: StateDict, long_lists: bool) -> StateDict:
    """Moves arrays and byte strings to `members`, and `long_lists` too if asked."""
    import numpy as np

    plain = {}
    for key, value in node.items():
        if isinstance(value, np.ndarray):
            members[f"{prefix}{key}.npy"] = np.ascontiguousarray(value)
        elif isinstance(value, bytes):
            members[f"{prefix}{key}.bin"] = value
        elif isinstance(value, dict):
            plain[key] = _without_members(value, f"{prefix}{key}/", members, long_lists)
        elif long_lists and isinstance(value, list) and len(text := msgspec.json.encode(value)) >= _SMALLEST_BLOCK:
            members[f"{prefix}{key}.json"] = text
        else:
            plain[key] = value
    return plain


def _pieces(member: Any) -> Iterator[memoryview]:
    """An array's header is a piece of its own, as it changes with every row that is added."""
    import numpy as np

    if isinstance(member, np.ndarray):
        np.lib.format.write_array_header_2_0(header := io.BytesIO(), np.lib.format.header_data_from_array_1_0(member))
        yield header.getbuffer()
        member = member.reshape(-1).view(np.uint8)
    yield from _cut(memoryview(member))


def read_archive(path: FilePath) -> StateDict:
    with _opened(path) as (archive, tree):
        if tree["format"] <= ARCHIVE_FORMAT:
            pieces, blocks = tree.pop("pieces", None), Blocks(Path(path).resolve().parent)
            rest = io.BytesIO(archive.read("rest.bin") if pieces else b"")
            for name in tree.pop("members"):
                with _joined(pieces[name], blocks, rest) if pieces else archive.open(name) as member:
                    _restore_member(member, name, tree)
            return tree
    raise ValueError(f"{path} has format {tree['format']}, from a newer spdstream; upgrade to read it")


def blocks_of(path: Path) -> set[Path]:
    """The files that an archive needs beside itself."""
    with _opened(path) as (_, tree):
        blocks, members = Blocks(path.parent), tree.get("pieces", {}).values()
        return {blocks.path(piece) for pieces in members for piece in pieces if isinstance(piece, str)}


@contextmanager
def _opened(path: FilePath) -> Iterator[tuple[zipfile.ZipFile, StateDict]]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive, msgspec.json.decode(archive.read("contents.json"))
        except MemoryError:
            raise
        except Exception as error:  # zipfile and numpy raise a dozen kinds on damaged bytes
            raise Damaged(f"{path} is damaged or is not a saved learner ({error})") from None


def _joined(pieces: list[str | int], blocks: Blocks, rest: IO[bytes]) -> IO[bytes]:
    return io.BytesIO(b"".join(blocks.get(piece) if isinstance(piece, str) else rest.read(piece) for piece in pieces))


def _restore_member(member: IO[bytes], name: str, node: StateDict) -> None:
    import numpy as np

    place, _, kind = name.rpartition(".")
    *parents, leaf = place.split("/")
    for parent in parents:
        node = node[parent]
    if kind == "npy":
        node[leaf] = np.lib.format.read_array(member, allow_pickle=False)
    else:
        node[leaf] = msgspec.json.decode(member.read()) if kind == "json" else member.read()
    if member.read(1):  # also makes zipfile reach the end, where it checks the CRC
        raise ValueError(f"{name} is longer than its header says")


@contextmanager
def restoring(path: FilePath) -> Iterator[None]:
    """Report an archive that is whole, but does not hold what it should, as damaged."""
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise Damaged(f"{path} does not hold what it should ({error!r})") from None
