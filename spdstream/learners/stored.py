"""Saving, loading and pickling, which both learners do through their stored format."""

from dataclasses import asdict
from typing import Any, ClassVar, Self

from spdstream.data.labels import to_label
from spdstream.data.limits import Limits
from spdstream.learners.budgets import Budget
from spdstream.runtime.storage import FilePath, Tree, read_archive, restoring, write_archive

_KINDS = {"spd": "the default SPD", "features": "FeatureSPD, as --features chooses"}


class Stored:
    KIND: ClassVar[str]

    def dump(self) -> Tree:
        raise NotImplementedError

    def restore(self, tree: Tree) -> None:
        raise NotImplementedError

    def save(self, path: FilePath) -> None:
        """Write everything learned to a file that holds no pickle."""
        write_archive(path, {"learner": self.dump()})

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a file written by `save`, or a checkpoint of the service."""
        tree, learner = read_archive(path), cls.__new__(cls)
        with restoring(path):
            learner.__setstate__({"stored": tree["learner"]})
        return learner

    def __getstate__(self) -> dict[str, Any]:
        return {"stored": self.dump()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "stored" not in state:  # a pickle from the first release holds the attributes themselves
            vars(self).update(state)
            state = {"stored": self.dump()}
        check_kind(state["stored"], self.KIND)
        settings = dict(state["stored"]["settings"])
        if settings["budgets"] is not None:
            settings["budgets"] = [
                Budget(name, {to_label(action, "action"): cost for action, cost in costs}, limit)
                for name, costs, limit in settings["budgets"]
            ]
        settings["limits"] = settings["limits"] and Limits(**settings["limits"])
        type(self).__init__(self, **settings)
        self.restore(state["stored"])


def stored_settings(learner: Any) -> dict[str, Any]:
    settings = {name: getattr(learner, name) for name in learner._get_params()}
    if learner.budgets is not None:
        settings["budgets"] = [[b.name, [list(cost) for cost in b.costs.items()], b.limit] for b in learner.budgets]
    return settings | {"limits": learner.limits and asdict(learner.limits)}


def check_kind(tree: Tree, kind: str) -> None:
    if tree["kind"] != kind:
        raise ValueError(f"the stored learner is {_KINDS.get(tree['kind'], 'a classic one')}, not {_KINDS[kind]}")
