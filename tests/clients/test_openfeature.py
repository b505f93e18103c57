"""The provider, under OpenFeature's own SDK."""

import json
from pathlib import Path

import pytest
from openfeature import api
from openfeature.evaluation_context import EvaluationContext
from openfeature.event import ProviderEvent
from openfeature.hook import Hook
from openfeature.track import TrackingEventDetails

from spdstream import Policy, PolicyClient
from spdstream.openfeature import SpdstreamProvider
from spdstream.policy.snapshot import Rollout
from testbed.harness import wait_for
from tests.clients.stand_in import stand_in
from tests.clients.test_actions import preferring

RULES = Policy.load(Path(__file__).parents[1] / "formats/2/policy.json").amended(rollout=Rollout(1, 0))
IDLE = EvaluationContext("42", {"idle": 55, "email": "a@example.com"})


@pytest.fixture
def flags(receiver):
    """Gives the SDK's client. `recorded()` shuts the SDK down, and gives what reached the server."""

    def connect(policy=RULES, **settings):
        receiver.host.serve(policy)
        connect.client = PolicyClient(receiver.url)
        api.set_provider_and_wait(SpdstreamProvider(connect.client, "offer", ["purchase"], **settings))
        return api.get_client()

    connect.recorded = lambda: (api.shutdown(), receiver.records)[1]
    yield connect
    api.shutdown()
    connect.client.close()


def test_evaluating_decides_and_tracking_records_the_outcome(flags):
    sdk = flags(allowed=["none", "coupon"], fields=["idle"])
    details = sdk.get_string_details("offer", "none", IDLE)
    about = details.flag_metadata
    assert (details.value, details.reason, details.variant) == ("coupon", "TARGETING_MATCH", "learned")
    assert about["rule"] == RULES.label({"idle": 55}) and "idle" in about["reason"]
    further = {"decision_id": about["decision_id"], "metrics": {"items": 2}, "currency": "EUR"}
    sdk.track("purchase", IDLE, TrackingEventDetails(19.9, further))
    sdk.track("page_view", IDLE, TrackingEventDetails(3))
    sdk.track("purchase", IDLE)
    sdk.track("purchase", IDLE, TrackingEventDetails(attributes={"done": True}))
    decision, paid, counted, left = flags.recorded()
    assert (decision["unit"], decision["state"], decision["action"]) == ("42", {"idle": 55}, "coupon")
    assert (paid["reward"], paid["decision_id"], paid["metrics"]) == (19.9, decision["decision_id"], {"items": 2})
    assert (counted["unit"], counted["reward"]) == ("42", 1)
    assert left["done"] and left["reward"] == 0


@pytest.mark.parametrize(
    ("kind", "labels", "default", "allowed", "value"),
    [
        ("boolean", (1, 0), False, None, True),
        ("integer", (3, 2), 2, [2, 3], 3),
        ("float", ("2.15", 3), 3.0, [2.15, 3], 2.15),
        ("float", (3, "2.15"), 2.15, [2.15, 3], 3.0),
    ],
)
def test_a_flag_keeps_its_type(flags, kind, labels, default, allowed, value):
    context = EvaluationContext("42", {"spdstream": {"state": "s"} | ({"allowed": allowed} if allowed else {})})
    details = getattr(flags(preferring(*labels)), f"get_{kind}_details")("offer", default, context)
    assert (json.dumps(details.value), details.error_code) == (json.dumps(value), None)


def test_the_status_and_the_reason_follow_the_clients_state():
    served, changes = None, []
    with (
        stand_in(lambda request: (200, {}, served.to_json()) if served else (502, {}, b"")) as server,
        PolicyClient(server.url, wait=False, refresh_every=0.01) as client,
    ):
        api.set_provider_and_wait(SpdstreamProvider(client, "offer", [], ["none", "coupon"]))
        sdk = api.get_client()
        sdk.add_handler(ProviderEvent.PROVIDER_CONFIGURATION_CHANGED, changes.append)
        for served, status, reason in (  # noqa: B007
            (None, "ERROR", "DEFAULT"),
            (RULES, "READY", "TARGETING_MATCH"),
            (None, "STALE", "STALE"),
            (RULES.amended(rollout=Rollout(0, 0)), "READY", "DISABLED"),
        ):
            wait_for(lambda status=status: sdk.get_provider_status().name == status)
            assert sdk.get_string_details("offer", "none", IDLE).reason == reason
        assert wait_for(lambda: changes)[0].flags_changed == ["offer"]
        api.shutdown()


def test_an_evaluation_that_a_hook_fails_records_nothing(flags):
    class Strict(Hook):
        def after(self, hook_context, details, hints):
            raise ValueError("a hook objects")

    sdk = flags(allowed=["none", "coupon"])
    sdk.add_hooks([Strict()])
    assert sdk.get_string_value("offer", "none", IDLE) == "none"
    unhooked = sdk.provider.resolve_string_details("offer", "none", IDLE)
    assert [record["decision_id"] for record in flags.recorded()] == [unhooked.flag_metadata["decision_id"]]


def test_a_failed_evaluation_gives_the_default_and_records_nothing(flags, caplog):
    sdk = flags(allowed=["none", "coupon"])
    misspelt = EvaluationContext("42", {"idle": 55, "spdstream": {"alowed": ["none"]}})
    answers = [
        sdk.get_string_details("colour", "none", IDLE),
        sdk.get_string_details("offer", "none", EvaluationContext(None, {"idle": 55})),
        sdk.get_string_details("offer", "none", misspelt),
        sdk.get_string_details("offer", "call", IDLE),
        sdk.get_integer_details("offer", 0, IDLE),
        sdk.get_object_details("offer", {}, IDLE),
    ]
    assert [(details.value, details.error_code.name) for details in answers] == [
        ("none", "FLAG_NOT_FOUND"),
        ("none", "TARGETING_KEY_MISSING"),
        ("none", "INVALID_CONTEXT"),
        ("call", "INVALID_CONTEXT"),
        (0, "TYPE_MISMATCH"),
        ({}, "TYPE_MISMATCH"),
    ]
    sdk.track("purchase")
    assert "the event 'purchase' was not recorded: unit is missing" in caplog.text
    assert flags.recorded() == []
