"""What opens the gate, and what closes it again."""

import pytest

from spdstream import SPD
from spdstream.forecast.estimate import Estimate
from spdstream.forecast.holdout import Holdout
from spdstream.forecast.trials import Trials
from testbed import gates
from testbed.gates import ROWS, Gate


def is_open(gate, verdict="waiting"):
    policy = gate.served(verdict)
    share = policy.probabilities("s")["b"]
    assert share > 0.99 if policy.snapshot.gate == "proven" else share == pytest.approx(0.5)
    return policy.snapshot.gate == "proven"


def test_a_forecast_opens_the_gate_only_while_the_log_is_safe():
    gate = Gate(unsafe="a field outside the state predicts the action")
    assert not is_open(gate) and not any(look["proved"] for look in gate.training.trials.history)
    gate.checker.unsafe = None
    assert is_open(gate)
    gate.checker.unsafe = "episodes stop with no ending"
    assert not is_open(gate)


@pytest.mark.parametrize("doubt", ["loss", "unsound"])
def test_with_arms_only_their_verdict_opens_the_gate(doubt):
    gate = Gate(has_arms=True)
    assert [is_open(gate, verdict) for verdict in ("unclear", "gain", "unclear", doubt)] == [False, True, True, False]
    gate.experimenting.set_share(1)
    assert not is_open(gate, "gain")


@pytest.mark.parametrize(("looks", "unseen", "proves"), [(0, 0.0, True), (50, 0.0, False), (0, 0.5, False)])
def test_the_gate_asks_more_of_later_looks_and_nothing_unseen_is_proven(monkeypatch, looks, unseen, proves):
    three_errors = Estimate(2000, lift=3.0, standard_error=1.0, unseen_share=unseen)
    monkeypatch.setattr(Holdout, "evaluation", lambda *_, **__: lambda progress: three_errors)
    trials, learner = Trials(), SPD(0.5)
    learner.learn_many(ROWS)
    trials.offer(learner.policy())
    trials.looks = looks
    trials.look()
    assert (trials.proven is not None) == proves


def test_lost_records_and_a_confounded_log_keep_the_gate_closed():
    assert gates.opens_on_arms(0, effect=2.0) and not gates.opens_on_arms(0, lost=True)
    assert gates.opens_on_a_forecast(0, confounded=False) and not gates.opens_on_a_forecast(0, confounded=True)


def test_behind_a_closed_gate_the_learned_arm_keeps_the_budgets_mix():
    assert gates.spending_behind_a_closed_gate(0) == pytest.approx(0.1, abs=0.015)
