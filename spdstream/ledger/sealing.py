"""Changes the parts: takes incoming records in once each, merges small parts, and removes old days and erased units."""

import time
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from spdstream.ledger.engine import DuckReader, Engine
from spdstream.ledger.files import Part
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.manifest import Manifest
from spdstream.ledger.schema import DAY, SCHEMA
from spdstream.runtime.storage import replacing

_SEALED_AT_ONCE = 300_000  # records
_GROUP_ROWS = 32_768  # parts are sorted by unit, so a look-up reads one such group of each
_MERGED_AT = 4  # parts of about one size
_LARGEST_MERGE = 64 << 20  # bytes
_NUMBERS = ("unit_key", "time", "arrived", "position")
_IDS = ("unit", "decision_id", "outcome_id", "state")

# A record without an id is known by where it was read. A decision's id with another action is no repeat but a conflict.
_IDENTITY = """
    kind, unit_key, coalesce(action, '') AS action,
    coalesce(
        CASE WHEN kind = 'outcome' THEN outcome_id ELSE decision_id END,
        source || chr(0) || position || chr(0) || epoch_us(time)
    ) AS name"""
_REPEATS = f"""
    WITH new AS (SELECT {_IDENTITY}, source, position, place FROM incoming),
    earlier AS (
        SELECT {_IDENTITY}, source, position, -1 AS place FROM stored WHERE unit_key IN (SELECT unit_key FROM incoming)
        UNION ALL SELECT * FROM new
    )
    SELECT new.place, bool_or(new.source = earlier.source AND new.position = earlier.position) AS read_again
    FROM earlier JOIN new USING (kind, unit_key, action, name)
    WHERE earlier.place < new.place
    GROUP BY new.place"""
# An erased unit's outcome, such as a late refund, is of its past unless it follows or names a new decision.
_OF_THE_PAST = """
    WITH anew AS (
        SELECT unit_key, time, decision_id FROM (SELECT * FROM stored UNION ALL SELECT * EXCLUDE (place) FROM incoming)
        JOIN erased USING (unit_key) WHERE kind <> 'outcome' AND epoch_us(time) / 1e6 > until
    )
    SELECT place FROM incoming JOIN erased USING (unit_key) WHERE kind = 'outcome' AND NOT EXISTS (
        FROM anew WHERE anew.unit_key = incoming.unit_key
            AND CASE WHEN incoming.decision_id IS NULL THEN anew.time <= incoming.time
                ELSE anew.decision_id IS NOT DISTINCT FROM incoming.decision_id END
    )"""


class Dropped(NamedTuple):
    """The days that went: for their age, for the ledger's size, and of the latter those that are still to come."""

    old: int = 0
    for_size: int = 0
    ahead: int = 0


def seal(engine: Engine, hurried: bool = False) -> None:
    """Take in the oldest incoming files."""
    folder, tables = engine.folder, list[pa.Table]()
    with engine.reading(hurried) as reader:
        manifest = folder.notes
        sealed = manifest.sealed
        for file in folder.incoming:
            if sum(map(len, tables)) >= _SEALED_AT_ONCE:
                break
            sealed = file.number
            tables += [table.cast(SCHEMA) for table in file.tables()]
        arrived = pa.concat_tables(tables)
        records = arrived.filter(~_is_erased(arrived, manifest))
        reader.add_table("incoming", records.append_column("place", pa.array(np.arange(len(records)))))
        repeats = reader.arrays(_REPEATS)
        of_the_past = _outcomes_of_the_past(reader, records, manifest)
    number = max((part.last for part in folder.parts), default=0) + 1
    drafts = []
    for day, rows in _by_day(records, np.delete(np.arange(len(records)), np.union1d(repeats["place"], of_the_past))):
        drafts.append(folder.draft(day, number, number))
        with _writer(drafts[-1]) as writer:
            writer.write_table(records.take(rows), _GROUP_ROWS)
    folder.commit(
        drafts,
        sealed=sealed,
        repeated=manifest.repeated + int(np.count_nonzero(~repeats["read_again"])),
        of_erased=manifest.of_erased + len(arrived) - len(records) + len(of_the_past),
    )


def compact(engine: Engine, today: str) -> bool:
    """Merge one run of parts, if any is due. Returns whether it did."""
    folder = engine.folder
    runs = (_due(list(parts), day < today) for day, parts in groupby(folder.parts, lambda part: part.day))
    if folder.is_being_read or not (run := max(runs, key=len, default=[])):
        return False
    draft = folder.draft(run[0].day, run[0].first, run[-1].last)
    folder.check(part.path for part in run)  # or a new checksum would vouch for rotten bytes
    with engine.reading() as reader:
        reader.add_view("merged", [part.path for part in run], SCHEMA)
        with _writer(draft) as writer:
            for batch in reader.batches("SELECT * FROM merged ORDER BY unit_key, time", _GROUP_ROWS):
                writer.write_batch(batch.cast(SCHEMA))
    return folder.commit([draft], run)


def drop_days(folder: LedgerFolder, first_kept: str, today: str, most_bytes: float, grace: float = 0.0) -> Dropped:
    """Days after `today` make room first, and then the oldest. The newest day that has come always stays."""
    days = {day: list(parts) for day, parts in groupby(folder.parts, lambda part: part.day)}
    past = [day for day in days if day <= today][:-1]
    old = []
    for day in past:
        if day >= first_kept or any(part.path.stat().st_mtime > time.time() - grace for part in days[day]):
            break
        old.append(day)
    size = sum(part.size for part in folder.parts if part.day not in old)
    for_size = []
    for day in [*(day for day in reversed(days) if day > today), *past[len(old) :]]:
        if size > most_bytes:
            for_size.append(day)
            size -= sum(part.size for part in days[day])
    parts = [part for day in (*old, *for_size) for part in days[day]]
    if not (parts and folder.commit([], parts, patience=0)):
        return Dropped()
    return Dropped(len(old), len(for_size), sum(day > today for day in for_size))


def remove_erased(folder: LedgerFolder, manifest: Manifest, progress: Callable[[float], None]) -> bool:
    """Rewrite each part that holds what is being erased. False if readers keep some part in use for now."""
    if folder.before.exists():
        units = parquet.ParquetFile(folder.before).read()
        with replacing(folder.before, private=True) as file:
            parquet.write_table(units.filter(~np.isin(units["unit_key"].to_numpy(), manifest.erasing)), file)
    for done, part in enumerate(parts := folder.parts):
        progress(done / len(parts))
        with parquet.ParquetFile(part.path) as stored:
            erased = _is_erased(stored.read(["unit_key", "time"], use_threads=False), manifest)
            if not erased.any():
                continue
            if folder.is_being_read:
                return False
            folder.check([part.path])
            drafts = [] if erased.all() else [folder.draft(*part[:3])]
            for draft in drafts:
                with _writer(draft) as writer:
                    for batch in stored.iter_batches(_GROUP_ROWS, use_threads=False):
                        writer.write_batch(batch.filter(~erased[: len(batch)]).cast(SCHEMA))
                        erased = erased[len(batch) :]
        if not folder.commit(drafts, [part]):
            return False
    return True


def day_of(seconds: float) -> str:
    return str(np.datetime64(int(np.clip(seconds // DAY, -719_162, 2_932_896)), "D"))  # the years 1 to 9999


def _due(parts: list[Part], is_over: bool) -> list[Part]:
    """The newest parts that are of about one size, so that each record is rewritten only a few times."""
    run = [parts.pop()]
    while parts and parts[-1].size <= min((8 if is_over else 2) * sum(part.size for part in run), _LARGEST_MERGE):
        run.insert(0, parts.pop())
    return run if len(run) >= (2 if is_over else _MERGED_AT) else []


def _writer(draft: Part) -> parquet.ParquetWriter:
    return parquet.ParquetWriter(
        draft.path,
        SCHEMA,
        compression="zstd",
        use_dictionary=[name for name in SCHEMA.names if name not in (*_NUMBERS, *_IDS) or name == "arrived"],
        column_encoding={name: "DELTA_BINARY_PACKED" for name in _NUMBERS if name != "arrived"},
        write_statistics=["unit_key", "time", "arrived"],
        store_schema=False,
    )


def _seconds(records: pa.Table) -> np.ndarray:
    return records["time"].cast(pa.int64()).to_numpy() / 1e6


def _by_day(records: pa.Table, kept: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The rows `kept` of each day, by unit and time."""
    seconds, keys = _seconds(records)[kept], records["unit_key"].to_numpy()[kept]
    order = np.lexsort((seconds, keys, seconds // DAY))
    days, starts = np.unique(seconds[order] // DAY, return_index=True)
    return zip((day_of(day * DAY) for day in days.tolist()), np.split(kept[order], starts[1:]), strict=False)


def _is_erased(records: pa.Table, manifest: Manifest) -> np.ndarray:
    keys, seconds = records["unit_key"].to_numpy(), _seconds(records)
    erased = np.isin(keys, list(manifest.erased))
    rows = zip(keys[erased].tolist(), seconds[erased].tolist(), strict=True)
    erased[erased] = [time <= manifest.erased[key] or time in manifest.erased_ahead.get(key, ()) for key, time in rows]
    return erased


def _outcomes_of_the_past(reader: DuckReader, records: pa.Table, manifest: Manifest) -> np.ndarray:
    """Their places among the incoming records."""
    keys = np.intersect1d(records["unit_key"].to_numpy(), np.array(list(manifest.erased), np.int64))
    if not len(keys):
        return keys
    reader.add_table("erased", pa.table({"unit_key": keys, "until": [manifest.erased[key] for key in keys.tolist()]}))
    return reader.arrays(_OF_THE_PAST)["place"]
