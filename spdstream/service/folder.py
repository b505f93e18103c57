"""The state folder: a lock, the last two checkpoints, and recent snapshots."""

import fcntl
import json
import logging
import secrets
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from spdstream.policy import Policy
from spdstream.policy.snapshot import Rollout
from spdstream.runtime.storage import Damaged, Tree, read_archive, replacing, write_archive

log = logging.getLogger(__name__)


def numbered(folder: Path, prefix: str, suffix: str) -> dict[int, Path]:
    """The files with a number between `prefix` and `suffix`, newest first."""
    found = {path.name[len(prefix) : -len(suffix)]: path for path in folder.glob(f"{prefix}*{suffix}")}
    return dict(sorted(((int(number), path) for number, path in found.items() if number.isdecimal()), reverse=True))


class StateFolder:
    def __init__(self, path: Path, keep_snapshots: int) -> None:
        self.path, self._keep_snapshots = path, keep_snapshots
        self._snapshots = path / "snapshots"
        self._snapshots.mkdir(parents=True, exist_ok=True)
        # The kernel releases this lock however the process ends.
        self._lock = (path / "lock").open("a")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise ValueError(f"another learner is using the state folder {path}") from None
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
            with replacing(path) as file:
                file.write((Rollout().salt if is_released else secrets.token_hex(8)).encode())
        return path.read_text().strip()

    def drop_damaged(self) -> None:
        (self.path / "checkpoint.damaged").unlink(missing_ok=True)

    def read_checkpoint(self) -> tuple[Path, Tree] | None:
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

    def write_checkpoint(self, tree: Tree) -> None:
        older = self._checkpoints()
        write_archive(self.path / f"checkpoint-{max(older, default=0) + 1:08}.zip", tree)
        for path in list(older.values())[1:]:
            path.unlink()

    def write_snapshot(self, version: int, document: bytes, about: dict[str, Any]) -> None:
        """`about` is kept beside it, so that a listing need not read whole snapshots."""
        (self._snapshots / f"{version:08}.about").write_text(json.dumps(about))
        with replacing(self._snapshots / f"{version:08}.json") as file:
            file.write(document)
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
