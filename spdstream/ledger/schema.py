"""The ledger's columns. A record leaves those of the other kind empty."""

import numpy as np
import pyarrow as pa

LEDGER_FORMAT = 2
DAY = 86_400

SCHEMA = pa.schema(
    {
        "kind": pa.string(),
        "unit_key": pa.int64(),
        "unit": pa.string(),
        "time": pa.timestamp("us"),
        "arrived": pa.timestamp("us"),
        "source": pa.string(),
        "position": pa.int64(),
        "decision_id": pa.string(),
        # Of a decision.
        "state": pa.string(),
        "period": pa.int64(),
        "action": pa.string(),
        "probability": pa.float64(),
        "draw": pa.string(),
        "cost": pa.float64(),
        "arm": pa.string(),
        "phase": pa.int64(),
        "learned_share": pa.float64(),
        "explorer_share": pa.float64(),
        "policy_version": pa.int64(),
        "value": pa.float64(),
        # Of an outcome.
        "outcome_id": pa.string(),
        "reward": pa.float64(),
        "done": pa.bool_(),
        "metrics": pa.string(),
        "dated": pa.bool_(),  # it has a date and no time, which `time` holds as that date's midnight in UTC
    }
)

# What is kept of a unit in the experiment once its records are gone. `point` is its hash, and `arm` a place in ARMS.
CARRIED = pa.schema(
    {"unit_key": pa.int64(), "entered": pa.float64(), "point": pa.float64(), "arm": pa.int64(), "value": pa.float64()}
    | {"segments": pa.string(), "last_seen": pa.float64(), "total": pa.float64(), "prior": pa.float64()}
)


def as_records(size: int, columns: dict[str, pa.Array]) -> pa.Table:
    """A column of texts may be dictionary-encoded, and one that is left out is empty."""
    return pa.table({field.name: columns.get(field.name, pa.nulls(size, field.type)) for field in SCHEMA})


def conformed(records: pa.Table | pa.RecordBatch) -> pa.Table:
    """With plain texts, and with the columns that an older file lacks."""
    return as_records(len(records), dict(zip(records.column_names, records.columns, strict=True))).cast(SCHEMA)


def seconds_of(records: pa.Table) -> np.ndarray:
    return records["time"].cast(pa.int64()).to_numpy() / 1e6


def day_of(seconds: float) -> str:
    return str(np.datetime64(int(np.clip(seconds // DAY, -719_162, 2_932_896)), "D"))  # the years 1 to 9999


def start_of(day: str) -> float:
    return float(np.datetime64(day, "s").astype(np.int64))
