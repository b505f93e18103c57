"""Makes a whole ledger of what is left of a damaged one."""

import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet
from msgspec.structs import replace

from spdstream.ledger import files
from spdstream.ledger.files import Incoming, Part
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.manifest import Manifest, Void, checksum_of
from spdstream.ledger.schema import DAY, start_of
from spdstream.runtime.storage import private_folder


class Salvaged(NamedTuple):
    """`voids` cover the days that lost records, since what is left of such a day is no fair sample."""

    damage: str
    voids: tuple[Void, ...]


def salvage(folder: LedgerFolder) -> Salvaged:
    """Damaged files move to `damaged/`. Voids and erasures come from the checkpoint if the ledger forgot them."""
    with folder.standing_still():
        damage, found, known = folder.damage or "", folder.manifest, folder.mark.manifest
        is_another = bool(found.sequence and known.identity not in ("", found.identity))
        latest = known if known.sequence > found.sequence and not is_another else found
        checksums = latest.parts | found.parts
        on_disk = files.parts_under(folder.records)
        kept = files.outermost(part for part in on_disk if _is_whole(folder, part, checksums.get(part.name)))
        incoming = [file for file in folder.incoming if not folder.checksums.fault(file.path, file.checksum)]
        _set_aside(folder, [part.path for part in on_disk if part not in kept])
        _set_aside(folder, [file.path for file in folder.incoming if file not in incoming])
        flushed = max([found.flushed, *(file.number for file in folder.incoming)]) - len(incoming)
        for number, file in reversed(list(enumerate(incoming, flushed + 1))):
            file.path.rename(Incoming.within(file.path.parent, number, file.checksum).path)

        voids = tuple(_stretches(_lost_days(latest, kept, folder.records)))
        carried = latest.carried
        forgotten = [key for key, until in known.erased.items() if found.erased.get(key, -np.inf) < until]
        manifest = replace(
            latest,
            identity=found.identity,
            sequence=max(found.sequence, known.sequence) + 1,
            revision=max(found.revision, known.revision) + 1,
            parts={part.name: checksum_of(part.path) for part in kept},
            obsolete=(),
            carried=carried
            if carried and not folder.checksums.fault(folder.path / carried.name, carried.checksum)
            else None,
            flushed=flushed,
            voids=tuple(dict.fromkeys([*latest.voids, *voids])),
            erased=found.erased | {key: known.erased[key] for key in forgotten},
            erased_ahead=found.erased_ahead | known.erased_ahead,
            erasing=tuple({*found.erasing, *known.erasing, *forgotten}),
        )
        folder.begin_anew(manifest)
    return Salvaged(damage, voids)


def _is_whole(folder: LedgerFolder, part: Part, checksum: int | None) -> bool:
    if checksum is not None:
        return not folder.checksums.fault(part.path, checksum)
    try:
        with parquet.ParquetFile(part.path) as file:
            for _ in file.iter_batches(use_threads=False):
                pass
    except (OSError, pa.ArrowException):
        return False
    return True


def _set_aside(folder: LedgerFolder, paths: Collection[Path]) -> None:
    for path in paths:
        private_folder(folder.damaged)
        path.replace(folder.damaged / f"{path.parent.name}.{path.name}")


def _lost_days(manifest: Manifest, kept: list[Part], records: Path) -> list[float]:
    """Their starts. A listed part is lost unless the kept ones begin and end with its flushes."""

    def is_held(day: str, flush: int) -> bool:
        return any(part.day == day and part.first <= flush <= part.last for part in kept)

    listed = (Part.at(records / name) for name in manifest.parts)
    days = {part.day for part in listed if not (is_held(part.day, part.first) and is_held(part.day, part.last))}
    return sorted(map(start_of, days))


def _stretches(days: list[float]) -> Iterator[Void]:
    """Today's ends now, so that the guards see the rest of it."""
    now = time.time()
    for run in np.split(days, np.flatnonzero(np.diff(days) > DAY) + 1) if days else ():
        since, until = float(run[0]), float(run[-1]) + DAY
        yield Void(since, now if since < now < until else until)
