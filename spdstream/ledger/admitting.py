"""Which of the incoming records enter the ledger: not a repeat, an erased unit's past, or a day that has gone."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.ledger.joining import OUTCOME_ID, STEP_ID
from spdstream.ledger.manifest import Manifest
from spdstream.ledger.parts import is_erased
from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import seconds_of

# An outcome's id with another reward is no retry, but a refund or a further line.
_SEEN_BEFORE = f"""
    WITH new AS MATERIALIZED (
        SELECT CASE WHEN kind = 'outcome' THEN {OUTCOME_ID} ELSE {STEP_ID} END AS id, unit_key,
            coalesce(reward, 0) AS reward, source, position, place
        FROM incoming
    ),
    namesakes AS (
        SELECT id, unit_key, reward, source, position, -1 AS place FROM payments
            WHERE rowid IN (SELECT rowid FROM payments WHERE id IN (SELECT id FROM new))
        UNION ALL SELECT id, unit_key, 0, source, position, -1 FROM steps
            WHERE rowid IN (SELECT rowid FROM steps WHERE id IN (SELECT id FROM new))
        UNION ALL FROM new
    )
    SELECT place, place > min(place) OVER (PARTITION BY id, unit_key, reward) AS repeats,
        place > min(place) OVER (PARTITION BY id, unit_key, reward, source, position) AS was_read_again
    FROM namesakes WHERE id IN (SELECT id FROM namesakes GROUP BY id HAVING count(*) > 1)
    QUALIFY place > min(place) OVER (PARTITION BY id, unit_key)"""
# An erased unit's outcome, such as a late refund, is of its past unless it follows or names a new decision.
_OF_THE_PAST = """
    WITH anew AS (
        SELECT unit_key, time, decision_id FROM (
            SELECT unit_key, time, decision_id FROM steps
            UNION ALL SELECT unit_key, epoch_us(time) / 1e6, decision_id FROM incoming WHERE kind <> 'outcome'
        ) JOIN erased USING (unit_key) WHERE time > until
    )
    SELECT place FROM incoming JOIN erased USING (unit_key) WHERE kind = 'outcome' AND NOT EXISTS (
        FROM anew WHERE anew.unit_key = incoming.unit_key
            AND CASE WHEN incoming.decision_id IS NULL THEN anew.time <= epoch_us(incoming.time) / 1e6
                ELSE anew.decision_id IS NOT DISTINCT FROM incoming.decision_id END
    )"""


class Admitted(NamedTuple):
    """`counts` are the manifest's, brought up to date."""

    records: pa.Table
    counts: dict[str, Any]


def admitted(reader: Reader, incoming: pa.Table, manifest: Manifest) -> Admitted:
    erased = is_erased(incoming, manifest)
    too_old = ~erased & (seconds_of(incoming) < (manifest.dropped_until or -np.inf))
    records = _without(incoming, np.flatnonzero(erased | too_old))
    reader.add_table("incoming", records.append_column("place", pa.array(np.arange(len(records)))))
    seen = reader.arrays(_SEEN_BEFORE)
    of_the_past = _outcomes_of_the_past(reader, records, manifest)
    counts = {
        "repeated": manifest.repeated + np.count_nonzero(seen["repeats"] & ~seen["was_read_again"]),
        "reused_ids": manifest.reused_ids + np.count_nonzero(~seen["repeats"]),
        "of_erased": manifest.of_erased + np.count_nonzero(erased) + len(of_the_past),
        "too_old": manifest.too_old + np.count_nonzero(too_old),
    }
    kept = _without(records, np.union1d(seen["place"][seen["repeats"]], of_the_past))
    return Admitted(kept, {name: int(count) for name, count in counts.items()})


def _without(records: pa.Table, rows: np.ndarray) -> pa.Table:
    return records.take(np.delete(np.arange(len(records)), rows)) if len(rows) else records


def _outcomes_of_the_past(reader: Reader, records: pa.Table, manifest: Manifest) -> np.ndarray:
    keys = np.array(list(manifest.erased), np.int64)
    if not len(keys := keys[np.isin(keys, records["unit_key"].to_numpy())]):
        return keys
    reader.add_table("erased", pa.table({"unit_key": keys, "until": [manifest.erased[key] for key in keys.tolist()]}))
    return reader.arrays(_OF_THE_PAST)["place"]
