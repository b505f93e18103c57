"""What a checkpoint holds, and under which key. All of it moves together with the sources' positions."""

import msgspec

from spdstream.runtime.storage import Tree
from spdstream.service.checking import Checker
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import Position, Stream

_TALLIES = ("mean_reward", "drifts", "drifted_at")
_PROOF_RESTS_ON = ("gamma", "horizon", "budgets", "explore", "actions")


def dump(pipeline: Pipeline, checker: Checker) -> Tree:
    stages, training = pipeline.stages, pipeline.training
    return {
        "learner": training.learner.dump(),
        "decoder": stages.mapper.dump() | stages.joiner.dump(),
        "trials": training.trials.dump(),
        "checker": checker.dump(),
        "spending": training.spending.dump(),
        "deciding": pipeline.experimenting.dump() | {"total_reward": training.total_reward},
        "positions": [[*stream, *position] for stream, position in pipeline.positions.items()],
        "tally": pipeline.rejections.dump() | {name: getattr(training, name) for name in _TALLIES},
    }


def restore(tree: Tree, pipeline: Pipeline, checker: Checker) -> None:
    """Raises `ValueError` if a setting has changed that the stored counts depend on."""
    training = pipeline.training
    training.learner.restore(tree["learner"])
    pipeline.stages.mapper.restore(tree["decoder"])
    pipeline.stages.joiner.restore(tree["decoder"])
    training.trials.restore(tree["trials"])
    if _objective(tree["learner"]) != _objective(training.learner.dump()):
        training.trials.forget_policies()
    pipeline.positions = {Stream(*row[:2]): Position(*row[2:]) for row in tree["positions"]}
    pipeline.rejections.restore(tree["tally"])
    for name in _TALLIES:
        setattr(training, name, tree["tally"][name])
    if "deciding" in tree:
        training.total_reward = tree["deciding"]["total_reward"]
        pipeline.experimenting.restore(tree["deciding"])
    if "checker" in tree:
        checker.restore(tree["checker"])
        training.spending.restore(tree["spending"])


def _objective(learner: Tree) -> bytes:
    return msgspec.json.encode([learner["settings"].get(name) for name in _PROOF_RESTS_ON])
