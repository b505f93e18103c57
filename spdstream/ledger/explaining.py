"""One unit's story, and the rule behind any decision."""

from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.limits import Refused
from spdstream.deciding.decider import Decider
from spdstream.ledger.manifest import Void
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.reader import Reader
from spdstream.policy.render.rules import Reason, reason
from spdstream.policy.snapshot import Rollout

_MOST_RECORDS = 10_000


class Explainer:
    def __init__(self, archive: PolicyArchive) -> None:
        self._policy = lru_cache(16)(archive.find)
        self._decider = lru_cache(16)(self._decider_of)

    def rule(self, version: int | None, state: Any, period: int | None, past: dict[str, Any] | None) -> Reason | None:
        """The rule of that version that covers the state, whichever arm the unit was in."""
        policy = self._policy(version) if version else None
        try:
            if past and policy and policy.remembering:
                return reason(policy.remembering, policy.as_fields(state) | past)
            return reason(policy, state, period or 0) if policy and policy.snapshot.states else None
        except Refused:
            return None

    def why(self, record: dict[str, Any], draw: dict[str, Any]) -> tuple[int | None, str]:
        """The rule and the reason that `decide` gave, worked out again by the same code."""
        arm, version = record["arm"], record["policy_version"]
        if arm is None or draw.get("default") is None:
            return None, "it was made outside the experiment"
        if (decider := self._decider(version)) is None:
            return None, f"version {version} is no longer kept"
        try:
            state, terms = msgspec.json.decode(record["state"]), (draw["default"], draw.get("allowed"))
            return decider.explained(arm, state, *terms, record["period"], draw.get("past"))
        except Refused:
            return None, f"version {version} cannot read this state"

    def _decider_of(self, version: int | None) -> Decider | None:
        policy = self._policy(version) if version else None
        return Decider(policy, Rollout()) if policy or not version else None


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


def answers(reader: Reader, explainer: Explainer, ids: list[str], since: float) -> list[dict[str, Any]]:
    """What `decide` answered for each of these decisions that is held. Of two under one id, the first counts."""
    reader.add_table("asked", pa.table({"decision_id": pa.array(ids, pa.string())}))
    query = """
        SELECT decision_id, state, period, draw, probability, arm, policy_version FROM steps
        WHERE time >= $since AND name IN (SELECT hash(decision_id) FROM asked) AND kind = 'decision'
        QUALIFY row_number() OVER (PARTITION BY decision_id ORDER BY arrived, position) = 1"""
    found = []
    for record in reader.table(query, since=since).to_pylist():
        draw = msgspec.json.decode(record["draw"])
        rule, reason = explainer.why(record, draw)
        own = {
            "probability": record["probability"] or 1.0,
            "arm": record["arm"] or "control",
            "rule": rule,
            "reason": reason,
        }
        found.append(
            {
                "action": draw["action"],
                "policy_version": record["policy_version"] or 0,
                "decision_id": record["decision_id"],
            }
            | own
        )
    return found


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
