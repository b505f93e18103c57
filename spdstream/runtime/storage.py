"""Files that are either whole or absent, and archives of JSON and arrays that never hold a pickle."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import msgspec

ARCHIVE_FORMAT = 1

FilePath = str | os.PathLike[str]
# A tree of dicts whose leaves are arrays, bytes or anything that JSON holds.
Tree = dict[str, Any]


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


def write_archive(path: FilePath, tree: Tree, private: bool = False) -> None:
    """Write a zip file: `contents.json`, and one member for each array or byte string in `tree`."""
    import numpy as np  # a client saves policies with `replacing`, and has no NumPy

    with replacing(path, private) as file, zipfile.ZipFile(file, "w") as archive:

        def without_arrays(node: Mapping[str, Any], prefix: str) -> Tree:
            plain = {}
            for key, value in node.items():
                if isinstance(value, np.ndarray):
                    with archive.open(f"{prefix}{key}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.ascontiguousarray(value), allow_pickle=False)
                elif isinstance(value, bytes):
                    archive.writestr(f"{prefix}{key}.bin", value)
                else:
                    plain[key] = without_arrays(value, f"{prefix}{key}/") if isinstance(value, dict) else value
            return plain

        contents = without_arrays(tree, "")
        contents |= {"format": ARCHIVE_FORMAT, "members": archive.namelist()}
        archive.writestr("contents.json", msgspec.json.encode(contents))


def read_archive(path: FilePath) -> Tree:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                tree = msgspec.json.decode(archive.read("contents.json"))
                if tree["format"] <= ARCHIVE_FORMAT:
                    for name in tree.pop("members"):
                        _restore_member(archive, name, tree)
                    return tree
        except MemoryError:
            raise
        except Exception as error:  # zipfile and numpy raise a dozen kinds on damaged bytes
            raise Damaged(f"{path} is damaged or is not a saved learner ({error})") from None
    raise ValueError(f"{path} has format {tree['format']}, from a newer spdstream; upgrade to read it")


def _restore_member(archive: zipfile.ZipFile, name: str, node: Tree) -> None:
    import numpy as np

    *parents, leaf = name[: -len(".npy")].split("/")
    for parent in parents:
        node = node[parent]
    with archive.open(name) as member:
        is_array = name.endswith(".npy")
        node[leaf] = np.lib.format.read_array(member, allow_pickle=False) if is_array else member.read()
        if member.read(1):  # also makes zipfile reach the end, where it checks the CRC
            raise ValueError(f"{name} is longer than its header says")


@contextmanager
def restoring(path: FilePath) -> Iterator[None]:
    """Report an archive that is whole, but does not hold what it should, as damaged."""
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise Damaged(f"{path} does not hold what it should ({error!r})") from None
