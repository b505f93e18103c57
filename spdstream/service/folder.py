"""The state folder: a lock, the last two checkpoints, and recent snapshots."""

import json
import logging
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from spdstream.policy import Policy
from spdstream.policy.snapshot import Rollout
from spdstream.runtime.storage import (
    Blocks,
    Damaged,
    FolderLock,
    StateDict,
    blocks_of,
    make_private,
    private_folder,
    read_archive,
    replacing,
    write_shared_archive,
)

log = logging.getLogger(__name__)

_SWITCH_BYTES = 8192
_LASTING = ("salt", "counters.json", "dead-letters*.jsonl", "candidate.json", "candidates/*.json", "snapshots/[0-9]*")
_OWN_FILES = (*_LASTING, "blocks", "blocks/*.block", "candidates", "checkpoint*", "inbox.sqlite*", "policy.json")


def numbered(folder: Path, prefix: str, suffix: str) -> dict[int, Path]:
    """The files with a number between `prefix` and `suffix`, newest first."""
    found = {path.name[len(prefix) : -len(suffix)]: path for path in folder.glob(f"{prefix}*{suffix}")}
    return dict(sorted(((int(number), path) for number, path in found.items() if number.isdecimal()), reverse=True))


def _blocks_of_all(checkpoints: Iterable[Path]) -> set[Path]:
    needed: set[Path] = set()
    for path in checkpoints:
        with suppress(Damaged):
            needed |= blocks_of(path)
    return needed


class StateFolder:
    def __init__(self, path: Path, keep_snapshots: int) -> None:
        self.path, self._keep_snapshots = path, keep_snapshots
        self._snapshots = path / "snapshots"
        self._switch = path / "switch"
        self._lock = FolderLock(path, f"another learner is using the state folder {path}")
        private_folder(self._snapshots)
        for pattern in _OWN_FILES:  # an earlier release left them open to everyone
            for own in path.glob(pattern):
                make_private(own)
        if not self._switch.exists():
            with suppress(OSError), replacing(self._switch, private=True) as file:
                file.write(b" " * _SWITCH_BYTES)
        for partial in [*path.glob(".*.partial"), *self._snapshots.glob(".*.partial")]:
            partial.unlink()

    def close(self) -> None:
        self._lock.close()

    @property
    def has_checkpoint(self) -> bool:
        return bool(self._checkpoints())

    def salt(self) -> str:
        """Each service deals its units into arms by a salt of its own. A released folder keeps the one they all had."""
        path = self.path / "salt"
        if not path.exists():
            is_released = self.has_checkpoint or self.last_version
            with replacing(path, private=True) as file:
                file.write((Rollout().salt if is_released else secrets.token_hex(8)).encode())
        return path.read_text().strip()

    def write_switch(self, tree: StateDict) -> None:
        """Into room that was set aside at the start, so that it works on a full disk."""
        with self._switch.open("r+b", buffering=0) as file:
            file.write(json.dumps(tree).encode().ljust(_SWITCH_BYTES))
            os.fsync(file.fileno())

    def read_switch(self) -> StateDict | None:
        with suppress(OSError, ValueError):
            return json.loads(self._switch.read_bytes())
        return None

    def policy_files(self) -> list[Path]:
        """The kept snapshots and candidates."""
        return [*self._versions().values(), *self.path.glob("candidates/*.json"), *self.path.glob("candidate.json")]

    def newest_files(self) -> list[Path]:
        """The latest checkpoint with its blocks, and the latest snapshot and switch."""
        checkpoint, snapshot = (list(kind.values())[:1] for kind in (self._checkpoints(), self._versions()))
        return [*checkpoint, *sorted(_blocks_of_all(checkpoint)), *snapshot, *self.path.glob("switch")]

    def lasting_files(self) -> list[Path]:
        """What else a backup takes, apart from the inbox and the ledger."""
        newest = self.newest_files()
        return [path for pattern in _LASTING for path in sorted(self.path.glob(pattern)) if path not in newest]

    def drop_damaged(self) -> None:
        (self.path / "checkpoint.damaged").unlink(missing_ok=True)

    def read_checkpoint(self) -> tuple[Path, StateDict] | None:
        """The newest checkpoint that is whole. Damaged ones before it are set aside."""
        damaged = []
        for path in self._checkpoints().values():
            try:
                tree = read_archive(path)
            except Damaged as error:
                log.warning("%s; trying the checkpoint before it", error)
                damaged.append(path)
                continue
            for broken in damaged:
                broken.replace(self.path / "checkpoint.damaged")
            return path, tree
        if damaged:
            raise ValueError(
                f"every checkpoint in {self.path} is damaged; restore one from a backup, or move them away "
                "to learn again from the records that are still kept"
            )
        return None

    def write_checkpoint(self, tree: StateDict) -> int:
        """Returns how many bytes it took."""
        older = self._checkpoints()
        try:
            size = write_shared_archive(self.path / f"checkpoint-{max(older, default=0) + 1:08}.zip", tree)
            for path in list(older.values())[1:]:
                path.unlink()
        finally:  # the blocks of one that failed must not fill the disk
            Blocks(self.path).keep_only(_blocks_of_all(self._checkpoints().values()))
        return size

    def write_snapshot(self, version: int, document: bytes, about: dict[str, Any]) -> None:
        """`about` is kept beside it, so that a listing need not read whole snapshots."""
        for suffix, content in (("about", json.dumps(about).encode()), ("json", document)):
            with replacing(self._snapshots / f"{version:08}.{suffix}", private=True) as file:
                file.write(content)
        for path in list(self._versions().values())[self._keep_snapshots :]:
            path.with_suffix(".about").unlink(missing_ok=True)
            path.unlink()

    @property
    def last_version(self) -> int:
        return max(self._versions(), default=0)

    def read_snapshot(self, version: int) -> Policy:
        try:
            return Policy.load(self._versions()[version])
        except (KeyError, FileNotFoundError):
            raise LookupError(f"version {version} is not among the snapshots kept") from None

    def last_snapshot(self) -> Policy | None:
        for path in self._versions().values():
            try:
                return Policy.load(path)
            except ValueError as error:
                log.warning("%s; trying the snapshot before it", error)
        return None

    def snapshots(self) -> Iterator[dict[str, Any]]:
        for version, path in self._versions().items():
            try:
                status = path.stat()
            except FileNotFoundError:  # pruned meanwhile
                continue
            written = datetime.fromtimestamp(status.st_mtime, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
            about = {"transitions": None, "change": None}
            with suppress(OSError, ValueError):
                about |= json.loads(path.with_suffix(".about").read_text())
            yield {"version": version, "published_at": written, "bytes": status.st_size} | about

    def _checkpoints(self) -> dict[int, Path]:
        return numbered(self.path, "checkpoint-", ".zip")

    def _versions(self) -> dict[int, Path]:
        return numbered(self._snapshots, "", ".json")
