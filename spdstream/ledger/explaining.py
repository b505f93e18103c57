"""One unit's story, and the rule behind any decision."""

from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.labels import label_key, label_text
from spdstream.data.limits import Refused
from spdstream.deciding.decider import IS_A_CONTROL, IS_OFF, Decider
from spdstream.ledger.manifest import Void
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.reader import Reader
from spdstream.policy.allowed import Terms
from spdstream.policy.render.rules import Explanation, reason
from spdstream.policy.snapshot import Rollout

_LIKELY = 0.05


class Explainer:
    def __init__(self, archive: PolicyArchive) -> None:
        self._policy = lru_cache(16)(archive.find)
        self._decider = lru_cache(16)(self._decider_of)

    def rule(
        self, version: int | None, state: Any, period: int | None, past: dict[str, Any] | None
    ) -> Explanation | None:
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
        if arm == "control":  # the archive does not keep each version's shares
            return None, IS_OFF if record["learned_share"] == record["explorer_share"] == 0 else IS_A_CONTROL
        if (decider := self._decider(version)) is None:
            return None, f"version {version} is no longer kept"
        try:
            state, terms = msgspec.json.decode(record["state"]), (draw["default"], draw.get("allowed"))
            return decider.explained(arm, state, *terms, record["period"], draw.get("past"))
        except Refused:
            return None, f"version {version} cannot read this state"

    def barred(self, record: dict[str, Any], draw: dict[str, Any]) -> list[str]:
        """The actions that the policy would have drawn from, had they been allowed."""
        version, past = record["policy_version"], draw.get("past")
        policy = self._policy(version) if version and record["arm"] == "learned" and draw.get("allowed") else None
        if policy is None or not policy.snapshot.states:
            return []
        try:
            state, terms = msgspec.json.decode(record["state"]), Terms.of(None, draw["allowed"])
            if past and policy.remembering:
                policy, state = policy.remembering, policy.as_fields(state) | past
            entry = policy.entry(state, record["period"] or 0)
        except Refused:
            return []
        if entry is None or not policy.lookup.has_evidence(entry):
            return []
        shares = zip(entry.actions, entry.candidate or entry.probabilities, strict=True)
        return [label_text(one) for one, share in shares if share >= _LIKELY and not terms.permits(label_key(one))]

    def _decider_of(self, version: int | None) -> Decider | None:
        policy = self._policy(version) if version else None
        return Decider(policy, Rollout()) if policy or not version else None


def story(reader: Reader, explainer: Explainer, unit: str, key: int, offset: int, limit: int) -> dict[str, Any] | None:
    """None if the ledger does not hold the unit. It skips the latest `offset` records, but never all of them."""
    query = """
        WITH records AS (
            SELECT true AS decides, * FROM steps
                WHERE rowid IN (SELECT rowid FROM steps WHERE unit_key = $key) AND NOT superseded
            UNION ALL BY NAME SELECT false AS decides, * FROM payments
                WHERE rowid IN (SELECT rowid FROM payments WHERE unit_key = $key OR owner = $key)
        )
        SELECT * REPLACE (metrics::JSON AS metrics), in_void(time) AS void, count(*) OVER () AS total,
            row_number() OVER (ORDER BY time DESC, decides, decision_id DESC, arrived DESC, position DESC) - 1 AS later
        FROM records QUALIFY later >= least($offset, total - 1) ORDER BY later LIMIT $limit"""
    if not (records := reader.table(query, key=key, offset=offset, limit=limit).to_pylist()[::-1]):
        return None
    decisions = [_decision(record, explainer) for record in records if record["decides"]]
    return {
        "unit": unit,
        "arm": decisions[-1]["arm"] if decisions else None,
        "decisions": decisions,
        "outcomes": [_outcome(record) for record in records if not record["decides"]],
        "earlier_records": records[0]["total"] - records[0]["later"] - 1,
        "later_records": records[-1]["later"],
    }


def answers(reader: Reader, explainer: Explainer, ids: list[str], since: float) -> list[dict[str, Any]]:
    """What `decide` answered for each of these decisions that is held. Of two under one id, the first counts."""
    reader.add_table("asked", pa.table({"decision_id": pa.array(ids, pa.string())}))
    query = """
        SELECT decision_id, state, period, draw, probability, arm, learned_share, explorer_share, policy_version
        FROM steps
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
    rule, reason = explainer.why(record, draw)
    return {
        "time": iso_time(record["time"]),
        "state": state,
        **({"past": draw["past"]} if "past" in draw else {}),
        **{name: draw.get(name) for name in ("action", "default", "allowed")},
        **{name: record[name] for name in ("decision_id", "probability", "cost", "arm", "policy_version")},
        "rule": rule,
        "reason": reason,
        "barred": explainer.barred(record, draw),
        "conflict": record["conflict"],
        "refused": record["kind"] == "refused",
        "void": record["void"],
    }


def _outcome(record: dict[str, Any]) -> dict[str, Any]:
    return {
        "time": iso_time(record["time"]),
        "id": record["outcome_id"],
        **{name: record[name] for name in ("decision_id", "reward", "done", "void")},
        "metrics": msgspec.json.decode(record["metrics"] or "{}"),
    }
