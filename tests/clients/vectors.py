"""Runs cases in the form of clients/vectors.json through the Python client's core."""

import json

import msgspec

from spdstream import Limits, Policy
from spdstream.deciding.decider import Decider
from spdstream.deciding.records import outcome_record
from spdstream.policy.snapshot import Rollout


def decider_for(snapshot, rollout):
    if snapshot is None:
        return Decider(None, msgspec.convert(rollout, Rollout | None))
    return Decider(Policy.from_json(json.dumps(snapshot | {"rollout": rollout})))


def decided(decider, ask):
    """The answer and the record, as JSON holds them."""
    names = ("state", "unit", "default", "allowed", "time", "period", "decision_id")
    answer, record = decider.decide(*map(ask.get, names))
    gives = answer._asdict() | {"rule": answer.rule, "reason": answer.reason}
    return {"gives": json.loads(json.dumps(gives)), "records": json.loads(record)}


def reported(ask):
    given = (ask["unit"], ask["reward"], ask.get("done", False), ask.get("time", 0), ask.get("id"))
    return {"records": json.loads(outcome_record(*given, ask.get("decision_id"), Limits(), ask.get("metrics")))}
