"""One unit's story, and the rule behind any decision."""

from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from spdstream.data.limits import Refused
from spdstream.ledger.manifest import Void
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.reader import Reader
from spdstream.policy.render.rules import Reason, reason

_MOST_RECORDS = 10_000


class Explainer:
    def __init__(self, archive: PolicyArchive) -> None:
        self._policy = lru_cache(16)(archive.find)

    def rule(self, version: int | None, state: Any, period: int | None, past: dict[str, Any] | None) -> Reason | None:
        """The rule of that version that covers the state, whichever arm the unit was in."""
        policy = self._policy(version) if version else None
        try:
            if past and policy and policy.remembering:
                return reason(policy.remembering, policy.as_fields(state) | past)
            return reason(policy, state, period or 0) if policy and policy.snapshot.states else None
        except Refused:
            return None


def story(reader: Reader, explainer: Explainer, unit: str, key: int) -> dict[str, Any] | None:
    """None if the ledger does not hold the unit. Of a very long story it gives the latest part."""
    query = f"""
        WITH records AS (
            SELECT true AS decides, * FROM steps
                WHERE rowid IN (SELECT rowid FROM steps WHERE unit_key = $key) AND NOT superseded
            UNION ALL BY NAME SELECT false AS decides, * FROM payments
                WHERE rowid IN (SELECT rowid FROM payments WHERE unit_key = $key OR owner = $key)
        )
        SELECT * REPLACE (metrics::JSON AS metrics), in_void(time) AS void, count(*) OVER () AS total FROM records
        ORDER BY time DESC, decides, decision_id DESC LIMIT {_MOST_RECORDS}"""
    if not (records := reader.table(query, key=key).to_pylist()[::-1]):
        return None
    decisions = [_decision(record, explainer) for record in records if record["decides"]]
    return {
        "unit": unit,
        "arm": decisions[-1]["arm"] if decisions else None,
        "decisions": decisions,
        "outcomes": [_outcome(record) for record in records if not record["decides"]],
        "earlier_records": records[0]["total"] - len(records),
    }


def iso_time(seconds: float) -> str:
    """
    >>> iso_time(86_400.0), iso_time(0.25)
    ('1970-01-02T00:00:00Z', '1970-01-01T00:00:00.250Z')
    """
    return f"{np.datetime64(round(seconds * 1000), 'ms')}Z".replace(".000Z", "Z")


def void_in_words(void: Void) -> dict[str, str | None]:
    return {"since": iso_time(void.since), "until": iso_time(void.until), "only": void.only}


def _decision(record: dict[str, Any], explainer: Explainer) -> dict[str, Any]:
    state, draw = msgspec.json.decode(record["state"]), msgspec.json.decode(record["draw"])
    rule = explainer.rule(record["policy_version"], state, record["period"], draw.get("past"))
    return {
        "time": iso_time(record["time"]),
        "state": state,
        **({"past": draw["past"]} if "past" in draw else {}),
        **{name: draw.get(name) for name in ("action", "default", "allowed")},
        **{name: record[name] for name in ("decision_id", "probability", "cost", "arm", "policy_version")},
        "rule": rule and rule.rule,
        "reason": _reason(record["arm"], record["policy_version"], rule),
        "conflict": record["conflict"],
        "refused": record["kind"] == "refused",
        "void": record["void"],
    }


def _reason(arm: str | None, version: int | None, rule: Reason | None) -> str:
    if arm in (None, "control"):
        return "the control arm gets the default" if arm else "it was made outside the experiment"
    if rule is None:
        covered = f"no kept rule of version {version} covers the state" if version else "there was no policy yet"
    else:
        covered = f"rule {rule.rule}: {rule.when}" if rule.rule else rule.when
    return f"exploring; {covered}" if arm == "explorer" else covered


def _outcome(record: dict[str, Any]) -> dict[str, Any]:
    return {
        "time": iso_time(record["time"]),
        "id": record["outcome_id"],
        **{name: record[name] for name in ("decision_id", "reward", "done", "void")},
        "metrics": msgspec.json.decode(record["metrics"] or "{}"),
    }
