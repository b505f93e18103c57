"""Moves what a released checkpoint held of decisions into the ledger. Doing so twice changes nothing."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as compute
import pyarrow.parquet as parquet

from spdstream.experiment.results import Result
from spdstream.ledger import parts
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.schema import conformed
from spdstream.runtime.storage import StateDict, replacing
from spdstream.service.protocols import Position, TopicPartition
from spdstream.service.write_buffer import WriteBuffer

# What a state folder without a ledger knew of its experiment: a row for each unit, with its total up to `until`.
BEFORE = pa.schema(
    {"unit_key": pa.int64(), "arm": pa.int64(), "time": pa.timestamp("us")}
    | dict.fromkeys(("point", "learned_share", "explorer_share", "value", "total", "until"), pa.float64())
)


def filed_outcomes(folder: LedgerFolder, positions: Mapping[TopicPartition, Position]) -> Iterator[pa.Table]:
    """Those that a checkpoint at these positions had read, repeats included. After a kill the ledger has more."""
    if folder.damage:
        return
    streams = pa.array([stream.name for stream in positions], pa.string())
    ends = pa.array([position.offset for position in positions.values()], pa.int64())
    incoming = (conformed(table) for file in folder.incoming for table in file.tables())
    for records in chain(parts.pieces(folder.parts), incoming):
        outcomes = records.filter(compute.equal(records["kind"], "outcome"))
        stream = compute.replace_substring_regex(outcomes["source"], r" row \d+$", "")
        yield outcomes.filter(compute.less(outcomes["position"], ends.take(compute.index_in(stream, streams))))


def upgraded_experiment(deciding: StateDict, buffer: WriteBuffer) -> StateDict:
    """Each unit's total goes to a file of its own, which the ledger takes in once it has the open decisions."""
    buffer.flush()
    old = deciding["experiment"]
    strata, _, _, clock, result, _ = msgspec.json.decode(old["rest"])
    if len(units := old["units"]):
        shares = np.array([stratum[:2] for stratum in strata], float)[units["stratum"]]
        valued = np.array([stratum[2] for stratum in strata])[units["stratum"]]
        # Shares may have changed since the last unit entered, and those that they moved must stay out.
        kept = units["stayed"]
        columns: dict[str, Any] = {
            "unit_key": old["keys"],
            "arm": np.where(kept, units["arm"], 3),
            "time": np.round(units["entered"] * 1e6).astype(np.int64),
            "point": np.where(kept, units["point"], np.nan),
            "learned_share": np.where(shares[:, 0] < 0, np.nan, shares[:, 0]),
            "explorer_share": np.where(shares[:, 1] < 0, np.nan, shares[:, 1]),
            "value": np.where(valued, units["value"], np.nan),
            "total": units["total"].copy(),
            "until": np.full(len(units), float(clock)),
        }
        arrays = [pa.array(columns[field.name], field.type, mask=np.isnan(columns[field.name])) for field in BEFORE]
        with replacing(buffer.folder.before, private=True) as file:
            parquet.write_table(pa.table(arrays, BEFORE), file)
    steering = deciding["steering"] | {name: result[name] for name in ("began_at", "ended_at")}
    last_look = msgspec.convert(result | {"phase": 1}, Result)
    return deciding | {"steering": steering, "result": msgspec.json.encode(last_look), "has_arms": len(units) > 0}
