"""The ledger's columns. A record leaves those of the other kind empty."""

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
    }
)


def as_records(size: int, columns: dict[str, pa.Array]) -> pa.Table:
    """A column of texts may be dictionary-encoded, and one that is left out is empty."""
    return pa.table({field.name: columns.get(field.name, pa.nulls(size, field.type)) for field in SCHEMA})
