import json

from spdstream.service.protocols import Values
from testbed.decoding import Decoding

PLAIN = {"state": "low", "action": 2, "next_state": "full", "reward": -3.5}
ROW = ("low", 2, "full", -3.5)


def decoder(registry=None, scans=True, **fields):
    return Decoding(registry, scans, **fields)


def rows_in(batch):
    columns = (batch.state, batch.action, batch.next_state, batch.reward, batch.done)
    return [(s, a, None if done else j, r) for s, a, j, r, done in zip(*(c.tolist() for c in columns), strict=True)]


def decode(records, using=None, **fields):
    values = [r if r is None or isinstance(r, bytes) else json.dumps(r).encode() for r in records]
    decoded = (using or decoder(**fields)).decode(Values.of(values))
    return rows_in(decoded.batch), {record: str(error) for record, error in decoded.problems.items()}, +decoded.skipped


def scanned_share(records, using):
    """Of the rows, by the compiled path."""
    tables = using.decoder.decode(Values.of(records)).tables
    return sum(len(table.origin) for table in tables if table.place is None) / len(records)


def values_of(records):
    return Values.of([json.dumps(record).encode() for record in records])
