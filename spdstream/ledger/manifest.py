"""`ledger.json`: which files make up the ledger, with their checksums, and what was voided and erased."""

from pathlib import Path
from typing import Any, Literal

import crc32c
import msgspec
from msgspec.structs import replace

from spdstream.ledger.schema import LEDGER_FORMAT
from spdstream.runtime.storage import Damaged, replacing

MANIFEST = "ledger.json"
_CHUNK = 1 << 20


class Void(msgspec.Struct, frozen=True):
    """The stretch from `since` up to, but not including, `until`."""

    since: float
    until: float
    only: Literal["outcomes"] | None = None


class Carried(msgspec.Struct, frozen=True):
    """The file of a phase's units, with their totals up to `until`, and the shares that the phase had by then."""

    name: str
    checksum: int
    phase: int
    until: float
    stretches: tuple[tuple[float, float | None, float | None, int | None, int], ...]


class Manifest(msgspec.Struct, frozen=True):
    """`sequence` rises at every write, and `revision` whenever what was learned from the ledger no longer stands.

    `parts` gives each part's checksum by its name, and `obsolete` names those that the last write replaced. Incoming
    files up to the number `flushed` are in the parts. Records from before `dropped_until` are gone, and are refused.

    `erased` gives, by a unit's key, the time up to which its records are refused, and `erased_ahead` the times of
    those that were dated later. `erasing` lists the keys that the files may still hold.
    """

    format: int = LEDGER_FORMAT
    identity: str = ""
    sequence: int = 0
    revision: int = 0
    parts: dict[str, int] = {}
    obsolete: tuple[str, ...] = ()
    flushed: int = 0
    dropped_until: float | None = None
    carried: Carried | None = None
    midnights_are_dates: bool = False
    voids: tuple[Void, ...] = ()
    erased: dict[int, float] = {}
    erased_ahead: dict[int, tuple[float, ...]] = {}
    erasing: tuple[int, ...] = ()
    repeated: int = 0
    of_erased: int = 0  # records that were refused for their unit's erasure
    too_old: int = 0
    reused_ids: int = 0  # outcomes that came under a known id, with another reward
    checksum: int = 0

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        """Raises `Damaged`, or `ValueError` if it is of a later format."""
        document = path.read_bytes()
        try:
            stored = msgspec.json.decode(document)
            if stored["format"] <= LEDGER_FORMAT:
                manifest = msgspec.json.decode(document, type=cls)
                if manifest.checksum == _checksum(stored) if "checksum" in stored else manifest.format == 1:
                    return manifest
                raise Damaged(f"{path} does not match its checksum")
        except (msgspec.DecodeError, UnicodeError, KeyError, TypeError):
            raise Damaged(f"{path} is damaged") from None
        raise ValueError(f"{path} has format {stored['format']}, from a newer spdstream; upgrade to read it")

    def encoded(self) -> bytes:
        return msgspec.json.encode(replace(self, checksum=_checksum(msgspec.to_builtins(self, str_keys=True))))

    def write(self, path: Path) -> None:
        with replacing(path, private=True) as file:
            file.write(self.encoded())


class Mark(msgspec.Struct, frozen=True):
    """What a checkpoint knows of the ledger: its manifest, and the number of the last incoming file."""

    manifest: Manifest = Manifest()
    filed: int = 0


def _checksum(fields: dict[str, Any]) -> int:
    return crc32c.crc32c(msgspec.json.encode(fields | {"checksum": 0}))


def checksum_of(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            checksum = crc32c.crc32c(chunk, checksum)
    return checksum
