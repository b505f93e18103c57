"""Keeps the tables that are derived from the records, by joining again only what a change touches.

    steps       a row for each decision, with the next one and the sum of its outcomes
    payments    a row for each outcome, with the decision that it belongs to
    days        counts and sums by day

Rows carry the number of the `flush` that brought them, and lie roughly in the order of time. So a condition on either
skips the past, and only the search for an id reads a whole column.
"""

from datetime import tzinfo

import pyarrow as pa

from spdstream.ledger import joining
from spdstream.ledger.dating import midnights
from spdstream.ledger.joining import NAMES, NEVER, OF_A_STEP, OUTCOME_ID
from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import DAY, SCHEMA, seconds_of

_SHARED = f"""
    $flush::BIGINT AS flush, unit_key, unit, epoch_us(time) / 1e6 AS time, epoch_us(arrived) / 1e6 AS arrived,
    source, position, decision_id, {NAMES}, midnight IS NOT NULL AS at_midnight"""
_OF_A_STEP = f"""
    {OF_A_STEP}, kind, state, period, action, probability, draw, cost,
    arm, phase, learned_share, explorer_share, policy_version, value"""
_OF_A_PAYMENT = f"""
    {OUTCOME_ID} AS id, outcome_id, reward, done, metrics::JSON::MAP(VARCHAR, DOUBLE) AS metrics,
    coalesce(CASE WHEN dated OR $midnights_are_dates THEN day_end END, epoch_us(time) / 1e6) AS reach"""
_NEW = "new LEFT JOIN midnights ON midnight = epoch_us(time) / 1e6"

# The columns that the join fills in, and what they hold until then.
LINKS = {
    "conflict": "false",
    "superseded": "false",
    "next_id": "NULL::BIGINT",
    "next_time": NEVER,
    "next_size": "0::BIGINT",
    "next_refused": "false",
    "reward": "0::DOUBLE",
    "done": "false",
}
PLACES = {
    "step": "NULL::BIGINT",
    "decided": "NULL::DOUBLE",
    "action": "NULL::VARCHAR",
    "owner": "unit_key",
    "is_named": "false",
    "booked": "epoch_us(time) / 1e6",
}
_TABLES = ("steps", "payments")
_COUNTS = ("decisions", "outcomes", "others", "reward", "decisions_at_midnight", "outcomes_at_midnight")


class Tables:
    def __init__(self, reader: Reader, zone: tzinfo, midnights_are_dates: bool) -> None:
        self._reader = reader
        self._zone = zone
        self._midnights_are_dates = midnights_are_dates

    def create(self) -> None:
        self._insert(SCHEMA.empty_table(), 0, "CREATE TABLE {} AS")
        counts = ", ".join(f"{name} {'DOUBLE' if name == 'reward' else 'BIGINT'}" for name in _COUNTS)
        self._reader.run(
            f"""CREATE TABLE days (day BIGINT, {counts}, since DOUBLE, first DOUBLE, last DOUBLE, metrics VARCHAR[]);
            CREATE VIEW events AS SELECT time, arrived, source, position FROM steps
                UNION ALL SELECT time, arrived, source, position FROM payments"""
        )

    def add(self, records: pa.Table, flush: int, are_joined: bool = False) -> None:
        """None may repeat another. If they `are_joined`, they bring the columns that the join fills in."""
        first = {name: self._reader.value(f"SELECT coalesce(max(rowid), -1) FROM {name}") for name in _TABLES}
        self._insert(records, flush, "INSERT INTO {}", are_joined)
        self._take_note(f"rowid > {first['steps']}", f"rowid > {first['payments']}", sign=1)
        if not are_joined:
            self._rejoin(f"rowid > {first['payments']}")

    def remove(self, condition: str) -> None:
        """The rows of both tables for which it holds."""
        self._take_note(condition, condition, sign=-1)
        for name in _TABLES:
            self._reader.run(f"DELETE FROM {name} WHERE {condition}")
        self._reader.run("DELETE FROM days WHERE decisions + outcomes + others = 0")
        self._rejoin("false")

    def _insert(self, records: pa.Table, flush: int, statement: str, are_joined: bool = False) -> None:
        reader = self._reader
        reader.add_table("new", records)
        reader.add_table("midnights", midnights(seconds_of(records), self._zone))
        links, places = (
            ", ".join(name if are_joined else f"{blank} AS {name}" for name, blank in columns.items())
            for columns in (LINKS, PLACES)
        )
        steps = f"SELECT {_SHARED}, {_OF_A_STEP}, {links} FROM {_NEW} WHERE kind <> 'outcome'"
        payments = f"SELECT {_SHARED}, {_OF_A_PAYMENT}, {places} FROM {_NEW} WHERE kind = 'outcome'"
        reader.run(f"{statement.format('steps')} {steps}", flush=flush)
        reader.run(
            f"{statement.format('payments')} {payments}", flush=flush, midnights_are_dates=self._midnights_are_dates
        )

    def _take_note(self, steps: str, payments: str, sign: int) -> None:
        """Of the rows that have come or are about to go: in `days`, and as work for the join."""
        self._reader.run(
            f"""
            CREATE OR REPLACE TEMP TABLE changed AS SELECT unit_key, time, name, own_name FROM steps WHERE {steps};
            CREATE OR REPLACE TEMP TABLE unsettled AS SELECT step, decided FROM payments WHERE {payments};
            MERGE INTO days USING (
                SELECT floor(time / {DAY})::BIGINT AS day,
                    {sign} * count(*) FILTER (kind = 'decision') AS decisions,
                    {sign} * count(*) FILTER (kind = 'outcome') AS outcomes,
                    {sign} * count(*) FILTER (kind NOT IN ('decision', 'outcome')) AS others,
                    {sign} * coalesce(fsum(reward), 0) AS reward,
                    {sign} * count(*) FILTER (at_midnight AND kind = 'decision') AS decisions_at_midnight,
                    {sign} * count(*) FILTER (at_midnight AND kind = 'outcome') AS outcomes_at_midnight,
                    min(time) AS since,
                    min(time) FILTER (kind = 'decision') AS first, max(time) FILTER (kind = 'decision') AS last,
                    list_distinct(flatten(list(DISTINCT metrics))) AS metrics
                FROM (
                    SELECT time, kind, -cost AS reward, at_midnight, NULL AS metrics FROM steps WHERE {steps} UNION ALL
                    SELECT time, 'outcome', reward, at_midnight, map_keys(metrics) FROM payments WHERE {payments}
                ) GROUP BY day
            ) AS more USING (day)
            WHEN MATCHED THEN UPDATE SET {", ".join(f"{name} = days.{name} + more.{name}" for name in _COUNTS)},
                since = least(days.since, more.since), first = least(days.first, more.first),
                last = greatest(days.last, more.last), metrics = list_distinct(days.metrics || more.metrics)
            WHEN NOT MATCHED THEN INSERT BY NAME"""
        )

    def _rejoin(self, new_payments: str) -> None:
        self._flag_conflicts()
        self._reader.run(
            "CREATE OR REPLACE TEMP TABLE touched AS SELECT unit_key, min(time) AS since FROM changed GROUP BY ALL"
        )
        earliest = self._least("since", "touched")
        self._link(earliest)
        self._place(earliest, new_payments)
        self._settle()

    def _flag_conflicts(self) -> None:
        namesakes = """(
            SELECT rowid AS row, unit_key, time, name, own_name, kind, (conflict, superseded) AS was FROM steps
            WHERE rowid IN (
                SELECT rowid FROM steps WHERE own_name IN (SELECT own_name FROM changed)
                QUALIFY count(*) OVER (PARTITION BY own_name) > 1 OR conflict OR superseded
            ))"""
        self._update("steps", joining.with_conflicts(namesakes), ("conflict", "superseded"))
        self._reader.run("INSERT INTO changed SELECT unit_key, time, name, own_name FROM updated")

    def _link(self, earliest: str) -> None:
        columns = ("next_id", "next_time", "next_size", "next_refused")
        reaching = f"""(
            SELECT steps.rowid AS row, id, unit_key, time, decision_id, position, kind, size, superseded,
                ({", ".join(columns)}) AS was
            FROM steps JOIN touched USING (unit_key) WHERE next_time >= {earliest} AND next_time >= since)"""
        self._update("steps", joining.with_links(reaching), columns)

    def _place(self, earliest: str, new_payments: str) -> None:
        self._reader.run(
            f"""
            CREATE OR REPLACE TEMP TABLE paid AS
            SELECT rowid AS row, unit_key, time, reach, name, own_name, ({", ".join(PLACES)}) AS was,
                step AS old_step, decided AS old_decided
            FROM payments WHERE rowid IN (
                SELECT rowid FROM payments WHERE {new_payments}
                UNION ALL SELECT payments.rowid FROM payments JOIN touched USING (unit_key)
                    WHERE reach >= {earliest} AND reach >= since AND NOT is_named
                UNION ALL SELECT rowid FROM payments WHERE own_name IN (SELECT own_name FROM changed)
                UNION ALL SELECT rowid FROM payments WHERE name IN (SELECT name FROM changed)
                    AND (NOT is_named OR owner <> unit_key)
            )"""
        )
        self._reader.run(
            f"""
            CREATE OR REPLACE TEMP TABLE candidates AS
            WITH own AS (SELECT rowid AS row, own_name FROM steps WHERE own_name IN (SELECT own_name FROM paid)),
            strays AS (SELECT * FROM paid ANTI JOIN own USING (own_name)),
            spans AS (SELECT unit_key, min(reach) AS low, max(reach) AS high FROM strays GROUP BY ALL)
            SELECT id, unit_key, time, next_time, name, own_name, action, superseded, is_nameless FROM steps
            WHERE rowid IN (
                SELECT row FROM own
                UNION ALL SELECT rowid FROM steps WHERE name IN (SELECT name FROM strays WHERE name IS NOT NULL)
                UNION ALL SELECT steps.rowid FROM steps JOIN spans USING (unit_key)
                    WHERE next_time > {self._least("reach", "paid")} AND next_time > low AND time <= high
            )"""
        )
        self._update("payments", joining.with_places("paid", "candidates"), tuple(PLACES))
        self._reader.run(
            """INSERT INTO unsettled
            SELECT step, decided FROM updated UNION ALL SELECT old_step, old_decided FROM updated"""
        )

    def _settle(self) -> None:
        earliest = self._least("decided", "unsettled")
        payments = f"(SELECT * FROM payments WHERE decided >= {earliest} AND step IN (SELECT step FROM unsettled))"
        settled = f"""(
            SELECT steps.rowid AS row, (steps.reward, steps.done) AS was,
                coalesce(sums.reward, 0) AS reward, coalesce(sums.done, false) AS done
            FROM steps LEFT JOIN {joining.sums(payments)} AS sums ON step = id
            WHERE time >= {earliest} AND id IN (SELECT step FROM unsettled))"""
        self._update("steps", settled, ("reward", "done"))

    def _update(self, table: str, rows: str, columns: tuple[str, ...]) -> None:
        """`rows` give each `row`'s new values, and what it `was`. Those that differ are left in `updated`."""
        self._reader.run(
            f"""CREATE OR REPLACE TEMP TABLE updated AS
            FROM {rows} WHERE was IS DISTINCT FROM ({", ".join(columns)}) ORDER BY row;
            UPDATE {table} SET {", ".join(f"{name} = updated.{name}" for name in columns)}
            FROM updated WHERE {table}.rowid = updated.row"""
        )

    def _least(self, column: str, table: str) -> str:
        """As a literal, by which a scan can skip rows."""
        least = self._reader.value(f"SELECT min({column}) FROM {table}")
        return NEVER if least is None else f"{least:.17e}"
