"""What opens the gate, and what closes it again."""

from types import SimpleNamespace

import pytest

from spdstream import SPD, Limits
from spdstream.data.batch import to_batch
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Result
from spdstream.forecast.estimate import Estimate
from spdstream.forecast.holdout import Holdout
from spdstream.forecast.trials import Trials
from spdstream.service.experimenting import Experimenting
from spdstream.service.solving import Solver
from spdstream.service.training import Training
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages

ROWS = to_batch([("s", "ab"[k % 2], "s", k % 2 + k % 7 / 10) for k in range(2000)], Limits())


class Gate:
    """The action b is plainly better, and the log takes both alike."""

    def __init__(self, has_arms=False, unsafe=None):
        self.training, self.experimenting = Training(lambda look_ahead: SPD(0.5)), Experimenting(Plan())
        self.checker = SimpleNamespace(unsafe=unsafe, busy=False, warnings=[], poll=lambda: None)
        pipeline = SimpleNamespace(stages=Stages(Fields(), Limits()), training=self.training)
        self.solver, self.training.has_arms = Solver(pipeline, self.experimenting, self.checker, 5, True), has_arms

    def is_open(self, verdict="waiting"):
        self.experimenting.take(Result(phase=1, verdict=verdict), None)
        for _ in range(2):
            self.training.learn(ROWS)
            policy = self.solver.solve()
        share = policy.probabilities("s")["b"]
        assert share > 0.99 if policy.snapshot.gate == "proven" else share == pytest.approx(0.5)
        return policy.snapshot.gate == "proven"


def test_a_forecast_opens_the_gate_only_while_the_log_is_safe():
    gate = Gate(unsafe="a field outside the state predicts the action")
    assert not gate.is_open() and not any(look["proved"] for look in gate.training.trials.history)
    gate.checker.unsafe = None
    assert gate.is_open()
    gate.checker.unsafe = "episodes stop with no ending"
    assert not gate.is_open()


@pytest.mark.parametrize("doubt", ["loss", "unsound"])
def test_with_arms_only_their_verdict_opens_the_gate(doubt):
    gate = Gate(has_arms=True)
    assert [gate.is_open(verdict) for verdict in ("unclear", "gain", "unclear", doubt)] == [False, True, True, False]
    gate.experimenting.set_share(1)
    assert not gate.is_open("gain")


@pytest.mark.parametrize(("looks", "unseen", "proves"), [(0, 0.0, True), (50, 0.0, False), (0, 0.5, False)])
def test_the_gate_asks_more_of_later_looks_and_nothing_unseen_is_proven(monkeypatch, looks, unseen, proves):
    three_errors = Estimate(2000, lift=3.0, standard_error=1.0, unseen_share=unseen)
    monkeypatch.setattr(Holdout, "evaluation", lambda *_: lambda progress: three_errors)
    trials, learner = Trials(), SPD(0.5)
    learner.learn_many(ROWS)
    trials.offer(learner.policy())
    trials.looks = looks
    trials.look()
    assert (trials.proven is not None) == proves
