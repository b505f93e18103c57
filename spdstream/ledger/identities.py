"""Reads the ids of the latest records, for the checks of `spdstream.forecast.identity`."""

from collections import Counter

from spdstream.ledger.reader import Reader

_LATEST = 50_000  # records of each kind


def latest_ids(reader: Reader) -> tuple[Counter[str], Counter[str]]:
    """How many decisions each id has, and how many outcomes that belong to no decision."""

    def counted(table: str, condition: str) -> Counter[str]:
        rows = f"FROM {table} WHERE unit IS NOT NULL AND NOT in_void(time) AND {condition}"
        query = f"SELECT unit, count(*) FROM (SELECT unit {rows} ORDER BY time DESC, id LIMIT {_LATEST}) GROUP BY unit"
        return Counter(dict(reader.rows(query)))

    return counted("steps", "true"), counted("payments", "step IS NULL")
