"""Sets down what the experiment must still know of its units once their records are gone: arms, entries and totals."""

from pathlib import Path

from spdstream.experiment.enrolment import Enrolment
from spdstream.experiment.reading import LEAST_HISTORY
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.manifest import Carried
from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import CARRIED

_ROWS_AT_ONCE = 100_000


def carried_past(reader: Reader, folder: LedgerFolder, enrolment: Enrolment, until: float) -> Carried | None:
    """For when the records before `until` go."""
    phase = enrolment.renew(reader)
    if not (stretches := [row for row in enrolment.stretches if row.start < until]):
        return None
    # An outcome of another unit finds its way here only while its decision is there.
    query = f"""
        WITH gone AS (
            SELECT owner AS unit_key, booked, reward FROM payments
            WHERE (time < $until OR decided < $until AND owner <> unit_key) AND NOT (in_void(time) OR in_void(booked))
            UNION ALL SELECT unit_key, time, -cost FROM steps WHERE time < $until AND NOT (in_void(time) OR superseded)
        ),
        sums AS (
            SELECT unit_key, fsum(reward) FILTER (booked >= entered) AS later,
                fsum(reward) FILTER (booked < entered AND booked >= entered - {LEAST_HISTORY}) AS earlier
            FROM gone JOIN units USING (unit_key) GROUP BY unit_key
        )
        SELECT unit_key, entered, point, arm, value, segments, last_seen,
            coalesce(total, 0) + coalesce(later, 0) AS total, coalesce(prior, 0) + coalesce(earlier, 0) AS prior
        FROM units LEFT JOIN sums USING (unit_key)
        WHERE entered < $until OR total IS NOT NULL OR sums.unit_key IS NOT NULL AND entered IS NOT NULL"""
    name, checksum = folder.write_carried(reader.batches(query, _ROWS_AT_ONCE, until=until))
    return Carried(name, checksum, phase, max(until, enrolment.dated_from), tuple(stretches))


def carried_from_before(reader: Reader, folder: LedgerFolder, before: Path) -> Carried:
    """From the totals of a state folder that had no ledger. They hold the money of the records that it handed over."""
    reader.add_files("before", [before])
    shares = "SELECT min(epoch_us(time)) / 1e6, learned_share, explorer_share, -1, count(*) FROM before GROUP BY ALL"
    last_paid = "SELECT max(booked) FROM payments WHERE unit IS NULL"
    until = reader.value(f"SELECT greatest(max(until), ({last_paid}), 0) FROM before")
    stretches = tuple(reader.rows(shares))
    query = f"""
        WITH units AS (SELECT *, epoch_us(time) / 1e6 AS entered, NULL AS segments, until AS last_seen FROM before),
        handed_over AS (
            SELECT unit_key, booked, reward FROM payments WHERE unit IS NULL
            UNION ALL SELECT unit_key, time, -cost FROM steps WHERE unit IS NULL
        ),
        sums AS (
            SELECT unit_key, fsum(reward) FILTER (booked >= entered) AS later,
                fsum(reward) FILTER (booked < entered) AS earlier
            FROM handed_over JOIN units USING (unit_key) GROUP BY unit_key
        )
        SELECT {", ".join(CARRIED.names[:-2])}, total - coalesce(later, 0) AS total, -coalesce(earlier, 0) AS prior
        FROM units LEFT JOIN sums USING (unit_key)"""
    return Carried(*folder.write_carried(reader.batches(query, _ROWS_AT_ONCE)), 1, until, stretches)
