"""Writes the parts: new ones, merged ones, and ones without erased units. It also says which days must go."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from spdstream.ledger.engine import Engine
from spdstream.ledger.files import Part
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.manifest import Manifest
from spdstream.ledger.schema import DAY, SCHEMA, conformed, day_of, seconds_of

_GROUP_ROWS = 32_768  # parts are sorted by unit, so a look-up reads one such group of each
_GROUP_BYTES = 16 << 20
_MERGED_AT = 4  # parts of about one size
_LARGEST_MERGE = 16 << 20  # bytes
_NUMBERS = ("unit_key", "time", "arrived", "position")
_IDS = ("unit", "decision_id", "outcome_id", "state")


class Expired(NamedTuple):
    """The days that must go: for their age, and for the ledger's size."""

    old: list[str]
    for_size: list[str]


def drafted(folder: LedgerFolder, records: pa.Table) -> list[Part]:
    """A part for each day, by unit and time."""
    number = max((part.last for part in folder.parts), default=0) + 1
    seconds = seconds_of(records)
    order = np.lexsort((seconds, records["unit_key"].to_numpy(), seconds // DAY))
    days, starts = np.unique(seconds[order] // DAY, return_index=True)
    drafts = [folder.draft(day_of(day * DAY), number, number) for day in days.tolist()]
    for draft, rows in zip(drafts, np.split(order, starts[1:]), strict=False):
        _write(draft, [records.take(rows)])
    return drafts


def pieces(parts: Iterable[Part]) -> Iterator[pa.Table]:
    """Their records, a few megabytes at a time."""
    for part in parts:
        with parquet.ParquetFile(part.path) as file:
            yield from map(conformed, file.iter_batches(_rows_at_once(part), use_threads=False))


def compact(engine: Engine, today: str) -> bool:
    """Merge one run of parts, if any is due. Returns whether it did."""
    folder = engine.folder
    runs = (_due(list(parts), day < today) for day, parts in groupby(folder.parts, lambda part: part.day))
    if folder.is_being_read or not (run := max(runs, key=len, default=[])):
        return False
    draft = folder.draft(run[0].day, run[0].first, run[-1].last)
    folder.check(part.path for part in run)  # or a new checksum would vouch for rotten bytes
    with engine.reading() as reader:
        reader.add_files("merged", [part.path for part in run])
        rows = min(map(_rows_at_once, run))
        _write(draft, map(conformed, reader.batches("FROM merged ORDER BY unit_key, time", rows)))
    return folder.commit([draft], run)


def expired(parts: Sequence[Part], first_kept: str, today: str, most_bytes: float, written_by: float) -> Expired:
    """Days after `today` make room first, and then the oldest. The newest day that has come always stays.

    An old day stays too while it has a part that was written after `written_by`.
    """
    days = {day: list(own) for day, own in groupby(parts, lambda part: part.day)}
    past = [day for day in days if day <= today][:-1]
    found = Expired([], [])
    for day in past:
        if day >= first_kept or any(part.path.stat().st_mtime > written_by for part in days[day]):
            break
        found.old.append(day)
    size = sum(part.size for part in parts if part.day not in found.old)
    for day in [*(day for day in reversed(days) if day > today), *past[len(found.old) :]]:
        if size > most_bytes:
            found.for_size.append(day)
            size -= sum(part.size for part in days[day])
    return found


def remove_erased(folder: LedgerFolder, manifest: Manifest, progress: Callable[[float], None]) -> bool:
    """Rewrite each part that holds what is being erased. False if readers keep some part in use for now."""
    for done, part in enumerate(parts := folder.parts):
        progress(done / len(parts))
        with parquet.ParquetFile(part.path) as file:
            erased = is_erased(file.read(["unit_key", "time"], use_threads=False), manifest)
        if not erased.any():
            continue
        if folder.is_being_read:
            return False
        folder.check([part.path])
        drafts = [] if erased.all() else [folder.draft(*part[:3])]
        for draft in drafts:
            _write(draft, (piece.filter(~is_erased(piece, manifest)) for piece in pieces([part])))
        if not folder.commit(drafts, [part]):
            return False
    return True


def records_of(folder: LedgerFolder, units: Collection[int]) -> tuple[np.ndarray, np.ndarray]:
    """The unit's key and the time of each of their records. A row that has outlived its records has the time 0."""
    wanted, keys, times = [("unit_key", "in", list(units))], [np.empty(0, np.int64)], [np.empty(0)]
    with folder.reading() as parts:
        for path in (*(part.path for part in parts), *folder.carried_files):
            columns = ["unit_key", *["time"] * (path not in folder.carried_files)]
            rows = parquet.read_table(path, columns=columns, filters=wanted, partitioning=None, use_threads=False)
            keys.append(rows["unit_key"].to_numpy())
            times.append(seconds_of(rows) if "time" in columns else np.zeros(len(rows)))
    return np.concatenate(keys), np.concatenate(times)


def is_erased(records: pa.Table, manifest: Manifest) -> np.ndarray:
    keys, seconds = records["unit_key"].to_numpy(), seconds_of(records)
    erased = np.isin(keys, list(manifest.erased))
    rows = zip(keys[erased].tolist(), seconds[erased].tolist(), strict=True)
    erased[erased] = [time <= manifest.erased[key] or time in manifest.erased_ahead.get(key, ()) for key, time in rows]
    return erased


def _rows_at_once(part: Part) -> int:
    about = parquet.read_metadata(part.path)
    groups = map(about.row_group, range(about.num_row_groups))
    widest = max(group.total_byte_size / max(group.num_rows, 1) for group in groups)
    return max(min(_GROUP_ROWS, int(_GROUP_BYTES / widest)), 1)


def _due(parts: list[Part], is_over: bool) -> list[Part]:
    """The newest parts that are of about one size, so that each record is rewritten only a few times."""
    run = [parts.pop()]
    while parts and parts[-1].size <= min((8 if is_over else 2) * sum(part.size for part in run), _LARGEST_MERGE):
        run.insert(0, parts.pop())
    return run if len(run) >= (2 if is_over else _MERGED_AT) else []


def _write(draft: Part, tables: Iterable[pa.Table]) -> None:
    with parquet.ParquetWriter(
        draft.path,
        SCHEMA,
        compression="zstd",
        use_dictionary=[name for name in SCHEMA.names if name not in (*_NUMBERS, *_IDS) or name == "arrived"],
        column_encoding={name: "DELTA_BINARY_PACKED" for name in _NUMBERS if name != "arrived"},
        write_statistics=["unit_key", "time", "arrived"],
        store_schema=False,
    ) as writer:
        for table in filter(len, tables):
            writer.write_table(table, max(min(_GROUP_ROWS, _GROUP_BYTES * len(table) // table.nbytes), 1))
