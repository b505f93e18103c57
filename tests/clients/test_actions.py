"""Callers get an action as they gave it, and a reason for it."""

import json
import pickle
from decimal import Decimal
from enum import StrEnum

import numpy as np
import pytest
from fastapi.testclient import TestClient

from spdstream import Limits
from spdstream.deciding.decider import Decider
from spdstream.policy.snapshot import Rollout
from spdstream.service.replica import Replica
from spdstream.web.app import create_app
from tests.samples import learned


class Offer(StrEnum):
    NONE = "none"
    COUPON = "coupon"


def preferring(best, other):
    """As the service learns them: by their labels."""
    rows = [("s", best, None, 2, True), ("s", other, None, 1, True)] * 30
    return learned(rows, gamma=0).policy().amended(rollout=Rollout(1, 0))


def same(one, other):
    return repr(one) == repr(other)


@pytest.mark.parametrize(
    ("labels", "best", "default"),
    [
        (("2.15", "2.5"), 2.15, 2.5),
        (("2.15", "2.5"), "2.15", "2.5"),
        (("2.15", 3), Decimal("2.15"), Decimal("3")),
        (("2.15", 3), 2.15, 3),
        ((3, "2.5"), 3.0, 2.5),
        ((1, 0), True, False),
        (("007", "2.5"), "007", 2.5),
        (("2.50", "2.5"), "2.50", 2.5),
        ((("2.15", "a"), ("2.5", "b")), (2.15, "a"), (2.5, "b")),
    ],
)
def test_an_action_comes_back_as_it_was_given_and_is_recorded_as_its_label(labels, best, default):
    policy = preferring(*labels)
    for allowed in ([default, best], None):
        decided, record = Decider(policy).decide("s", 1, default, allowed, None, None, None)
        assert same(decided.action, best)
        assert json.loads(record)["action"] == json.loads(json.dumps(labels[0]))
    for terms in ({"allowed": [default, best]}, {"default": default}):
        assert same(policy.probabilities("s", **terms), {best: 1.0})
        assert same(policy.best("s", **terms), best) and same(policy.sample("s", **terms).action, best)
    assert same(policy.sample("never seen", default=default).action, default)


def test_equal_values_of_other_types_do_not_share_an_answer():
    decider = Decider(preferring(1, "none"))
    for best in (1, 1.0, True, "1", np.int64(1), 1):
        assert same(decider.decide("s", 1, "none", ["none", best], None, None, None)[0].action, best)
    chosen = Decider(preferring("coupon", "none")).decide("s", 1, Offer.NONE, Offer, None, None, None)[0]
    assert chosen.action is Offer.COUPON


def test_a_number_stays_a_number_over_http():
    host = Replica()
    http = TestClient(create_app(host, Limits()), base_url="http://localhost")
    asked = {"state": "s", "default": 2.5, "allowed": [2.5, 2.15]}
    assert http.post("/v1/act", json=asked).json()["action"] == 2.5
    host.serve(preferring("2.15", "2.5"))
    assert http.post("/v1/act", json=asked).json()["action"] == 2.15
    decided = http.post("/v1/decide", json=asked | {"unit": 1}).json()
    assert (decided["action"], decided["rule"], decided["reason"]) == (2.15, None, "s")


def test_a_decision_unpacks_into_five_fields_and_keeps_its_reason_in_a_pickle():
    decided = Decider(None, Rollout(0, 0)).decide("s", 1, "none", None, None, None, "d")[0]
    assert tuple(decided) == ("none", 1.0, "control", 0, "d") and repr(decided).startswith("Decided(action='none'")
    assert pickle.loads(pickle.dumps(decided)).reason == "the default, as the rollout is off"
