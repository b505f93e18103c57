"""What a checkpoint holds, and under which key. All of it moves together with the sources' positions."""

import logging
from functools import partial

import msgspec

from spdstream.learners.evidence import Evidence, Sampled, evidence_for
from spdstream.ledger.manifest import Manifest, Mark
from spdstream.runtime.storage import StateDict
from spdstream.service import upgrading
from spdstream.service.checking import Checker
from spdstream.service.experimenting import Experimenting
from spdstream.service.pipeline import Pipeline, hand_over_waiting
from spdstream.service.protocols import Position, TopicPartition
from spdstream.service.training import OUTDATED, Learned

log = logging.getLogger(__name__)

CHECKPOINT_LAYOUT = 4
_TALLIES = ("mean_reward", "drifts", "drifted_at")
_PROOF_RESTS_ON = ("gamma", "look_ahead", "horizon", "budgets", "explore", "actions")
# The ledger keeps whole states, so these flags can be applied to it afresh.
_RELEARNABLE = {"features", "action-cost", "state", "bin", "one-step", "terminal"}


def dump(pipeline: Pipeline, experimenting: Experimenting, checker: Checker) -> StateDict:
    stages, training, past = pipeline.stages, pipeline.training, pipeline.training.past
    return {
        "layout": CHECKPOINT_LAYOUT,
        "learner": training.learner.dump(),
        "learned": past and msgspec.json.encode(training.learned),
        "holders": training.holders.dump(),
        "ledger": msgspec.json.encode(pipeline.buffer.folder.mark),
        "past": past.dump() if past and past.transitions else None,
        "decoder": stages.mapper.dump() | stages.joiner.dump(),
        "trials": training.trials.dump(),
        "checker": checker.dump(),
        "spending": training.spending.dump(),
        "deciding": experimenting.dump() | {"total_reward": training.past_reward, "has_arms": training.has_arms},
        "positions": [[*stream, *position] for stream, position in pipeline.positions.items()],
        "tally": pipeline.rejections.dump() | {name: getattr(training, name) for name in _TALLIES},
    }


def restore(tree: StateDict, pipeline: Pipeline, experimenting: Experimenting, checker: Checker) -> None:
    """Raises `ValueError` if a setting has changed, and what was learned under it cannot be learned again."""
    if tree.get("layout", 0) > CHECKPOINT_LAYOUT:
        raise ValueError("it is from a newer spdstream; upgrade to read it")
    stages, training = pipeline.stages, pipeline.training
    pipeline.buffer.folder.expect(_ledger_mark(tree))
    _restore_learner(tree, pipeline)
    stages.mapper.restore(tree["decoder"])
    pipeline.positions = {TopicPartition(*row[:2]): Position(*row[2:]) for row in tree["positions"]}
    stages.joiner.restore(tree["decoder"], upgrading.filed_outcomes(pipeline.buffer.folder, pipeline.positions))
    hand_over_waiting(stages, pipeline.buffer)
    training.trials.restore(tree["trials"])
    if training.is_outdated or _objective(tree["learner"]) != _objective(training.learner.dump()):
        training.trials.forget_policies()
    pipeline.rejections.restore(tree["tally"])
    for name in _TALLIES:
        setattr(training, name, tree["tally"][name])
    if deciding := tree.get("deciding"):
        deciding = upgrading.upgraded_experiment(deciding, pipeline.buffer) if "experiment" in deciding else deciding
        training.past_reward, training.has_arms = deciding["total_reward"], deciding["has_arms"]
        experimenting.restore(deciding)
    if "checker" in tree:
        checker.restore(tree["checker"])
        training.spending.restore(tree["spending"])


def _ledger_mark(tree: StateDict) -> Mark:
    """An older checkpoint tells only whether there was a ledger to learn from."""
    if "ledger" in tree:
        return msgspec.json.decode(tree["ledger"], type=Mark)
    return Mark(Manifest(sequence=int(bool(tree.get("learned")))))


def _restore_learner(tree: StateDict, pipeline: Pipeline) -> None:
    training, changed = pipeline.training, pipeline.stages.mapper.changed_flags(tree["decoder"])
    if uses_ledger := bool(tree.get("learned")):
        training.learned = msgspec.json.decode(tree["learned"], type=Learned)
        training.use(training.new_learner(training.learned.look_ahead))
    try:
        if changed:
            raise ValueError(next(iter(changed.values())))
        training.learner.restore(tree["learner"])
    except ValueError as error:
        has_decisions = tree.get("deciding", {}).get("active") or pipeline.buffer.folder.parts
        if not (has_decisions and changed.keys() <= _RELEARNABLE):
            raise ValueError(f"{error}; go back to that setting, or use a new --state-dir") from None
        log.info("%s, so it relearns from the ledger; the last policy is served meanwhile", error)
        training.past = _revised_past(tree["past"] if uses_ledger else tree["learner"], tree, pipeline, error)
        training.learned = Learned(OUTDATED)
        training.use(training.new_learner(None))
        return
    if uses_ledger:
        training.past = evidence_for(training.new_learner(None))
        if "holders" in tree:
            training.holders.restore(tree["holders"])
        if tree["past"]:
            training.past.restore(tree["past"])
        if any(
            tree["learner"]["settings"].get(name) != getattr(training.learner, name, None)
            for name in ("gamma", "look_ahead")
        ):
            training.learned = Learned(OUTDATED)


def _revised_past(stored: StateDict | None, tree: StateDict, pipeline: Pipeline, cause: ValueError) -> Evidence:
    """What was learned from outside the ledger, as far as the new settings can be applied to it."""
    mapper, past = pipeline.stages.mapper, evidence_for(pipeline.training.new_learner(None))
    changed = mapper.changed_flags(tree["decoder"]).keys()
    if not stored or not (
        stored.get("sample", {}).get("seen") or stored.get("counts", {}).get("totals") or stored.get("iterations")
    ):
        return past
    try:
        if isinstance(past, Sampled) and "sample" in stored and changed <= {"features", "action-cost"}:
            features = mapper.dump()["meaning"]["features"]
            past.restore_revised(stored, features, partial(mapper.added_costs, tree["decoder"]))
        elif isinstance(past, Sampled) or changed - {"action-cost"}:
            raise cause
        else:
            past.restore(stored)
            log.warning("%s transitions are not in the ledger, and keep their old costs", f"{past.transitions:,}")
    except ValueError as error:
        advice = "go back to that setting, or use a new --state-dir with --ledger set to this ledger"
        raise ValueError(f"{error}, and some of them are not in the ledger; {advice}") from None
    return past


def _objective(learner: StateDict) -> bytes:
    return msgspec.json.encode([learner["settings"].get(name) for name in _PROOF_RESTS_ON])
