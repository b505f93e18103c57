"""What callers have lately asked of `decide`, so that a policy can be compared with their defaults."""

from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec

if TYPE_CHECKING:  # a replica loads no tables
    from spdstream.ledger.reader import Reader

_LATEST = 50_000  # decisions
_MOST_KINDS = 4000


class Asked(NamedTuple):
    """One question, and how many `times` it came."""

    state: Any
    default: Any
    allowed: list[Any] | None
    past: dict[str, float | None] | None
    period: int | None
    times: int


def latest_questions(reader: "Reader") -> list[Asked]:
    """Of very many that differ, a random sample."""
    query = f"""
        WITH latest AS (
            SELECT state, to_json(json_extract(draw, ['default', 'allowed', 'past']))::TEXT AS terms, period FROM steps
            WHERE rowid > (SELECT max(rowid) FROM steps) - {_LATEST} AND kind = 'decision' AND NOT in_void(time)
        )
        SELECT state, terms, period, count(*) FROM latest WHERE NOT starts_with(terms, '[null')
        GROUP BY state, terms, period ORDER BY hash(state, terms, period) LIMIT {_MOST_KINDS}"""
    return [
        Asked._make([msgspec.json.decode(state), *msgspec.json.decode(terms), period, times])
        for state, terms, period, times in reader.rows(query)
    ]
