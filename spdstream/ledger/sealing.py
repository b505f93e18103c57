"""Changes the parts: takes incoming records in once each, merges small parts, and removes old days and erased units."""

import time
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet
from msgspec.structs import replace

from spdstream.ledger.engine import DuckReader, Engine
from spdstream.ledger.folder import LedgerFolder, Part, read_incoming, writing
from spdstream.ledger.schema import DAY, SCHEMA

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
        CASE WHEN kind = 'decision' THEN decision_id ELSE outcome_id END,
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


def seal(engine: Engine, hurried: bool = False) -> None:
    """Take in the oldest incoming files. After a kill they are sealed again, which adds only what was missing."""
    folder, tables, paths = engine.folder, list[pa.Table](), []
    for path in folder.incoming:
        if sum(map(len, tables)) >= _SEALED_AT_ONCE:
            break
        paths.append(path)
        tables += [table.cast(SCHEMA) for table in read_incoming(path)]
    records = _without_erased(pa.concat_tables(tables), folder.notes.erased)
    with engine.reading(hurried) as reader:
        reader.add_table("incoming", records.append_column("place", pa.array(np.arange(len(records)))))
        repeats = reader.arrays(_REPEATS)
    number = max((part.last for part in folder.parts), default=0) + 1
    drafts = []
    for day, rows in _by_day(records, np.delete(np.arange(len(records)), repeats["place"])):
        drafts.append(folder.draft(day, number, number))
        with _writer(drafts[-1]) as writer:
            writer.write_table(records.take(rows), _GROUP_ROWS)
    folder.commit(drafts)
    if repeated := int(np.count_nonzero(~repeats["read_again"])):
        folder.amend(lambda notes: replace(notes, repeated=notes.repeated + repeated))
    folder.drop_incoming(paths)


def compact(engine: Engine, today: str) -> bool:
    """Merge one run of parts, if any is due. Returns whether it did."""
    folder = engine.folder
    runs = (_due(list(parts), day < today) for day, parts in groupby(folder.parts, lambda part: part.day))
    if folder.is_being_read or not (run := max(runs, key=len, default=[])):
        return False
    draft = folder.draft(run[0].day, run[0].first, run[-1].last)
    with engine.reading() as reader:
        _rewrite(reader, run, draft, ())
    return folder.commit([draft], run)


def drop_old_days(folder: LedgerFolder, first_kept: str, most_bytes: float, grace: float = 0.0) -> bool:
    """The newest day always stays. Returns whether any went."""
    dropped, size = list[Part](), folder.size
    for day, parts in groupby(folder.parts, lambda part: part.day):
        of_the_day = list(parts)
        is_old = day < first_kept and all(part.path.stat().st_mtime <= time.time() - grace for part in of_the_day)
        if day == folder.parts[-1].day or not (is_old or size > most_bytes):
            break
        dropped += of_the_day
        size -= sum(part.size for part in of_the_day)
    return bool(dropped) and folder.commit([], dropped, patience=0)


def remove_units(engine: Engine, keys: Sequence[int], progress: Callable[[float], None]) -> bool:
    """Rewrite each part that holds one of these units. False if readers keep some part in use for now."""
    folder = engine.folder
    if folder.before.exists():
        kept = _without_erased(parquet.ParquetFile(folder.before).read(), dict.fromkeys(keys, np.inf))
        with writing(folder.before) as file:
            parquet.write_table(kept, file)
    for done, part in enumerate(parts := folder.parts):
        progress(done / len(parts))
        with parquet.ParquetFile(part.path) as file:
            held = np.isin(file.read(["unit_key"], use_threads=False)["unit_key"].to_numpy(), keys)
        if not held.any():
            continue
        if folder.is_being_read:
            return False
        drafts = [] if held.all() else [folder.draft(*part[:3])]
        for draft in drafts:
            with engine.reading() as reader:
                _rewrite(reader, [part], draft, keys)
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


def _rewrite(reader: DuckReader, parts: Sequence[Part], draft: Part, without: Sequence[int]) -> None:
    reader.add_view("merged", [part.path for part in parts], SCHEMA)
    query = "SELECT * FROM merged WHERE NOT list_contains($without::BIGINT[], unit_key) ORDER BY unit_key, time"
    with _writer(draft) as writer:
        for batch in reader.batches(query, _GROUP_ROWS, without=list(without)):
            writer.write_batch(batch.cast(SCHEMA))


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


def _without_erased(records: pa.Table, erased: dict[int, float]) -> pa.Table:
    keys = records["unit_key"].to_numpy()
    if not len(rows := np.flatnonzero(np.isin(keys, list(erased)))):
        return records
    refused = _seconds(records)[rows] <= [erased[key] for key in keys[rows].tolist()]
    return records.take(np.delete(np.arange(len(records)), rows[refused]))
