"""Saving, loading and pickling, which the learners do through their stored format."""

from dataclasses import asdict
from typing import Any, ClassVar, Self

from spdstream.data.labels import to_label
from spdstream.data.limits import Limits
from spdstream.learners.budgets import Budget
from spdstream.runtime.storage import FilePath, StateDict, read_archive, restoring, write_archive

_KINDS = {
    "spd": "the default SPD",
    "features": "FeatureSPD, as --features chooses",
    "DiscountedSPD": "a classic one, DiscountedSPD",
    "FiniteHorizonSPD": "a classic one, FiniteHorizonSPD",
}


class Saved:
    KIND: ClassVar[str]

    def dump(self) -> StateDict:
        raise NotImplementedError

    def restore(self, tree: StateDict) -> None:
        raise NotImplementedError

    def save(self, path: FilePath) -> None:
        """Write everything learned to a file that holds no pickle."""
        write_archive(path, {"learner": self.dump()})

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a file written by `save`, or a checkpoint of the service."""
        tree, learner = read_archive(path), cls.__new__(cls)
        with restoring(path):
            learner._become(tree["learner"])
        return learner

    def _become(self, tree: StateDict) -> None:
        """Take a dump's settings, and then what it learned."""
        self._check(tree)
        settings = dict(tree["settings"])
        if settings.get("budgets"):
            settings["budgets"] = [
                Budget(name, {to_label(action, "action"): cost for action, cost in costs}, limit)
                for name, costs, limit in settings["budgets"]
            ]
        if settings.get("limits"):
            settings["limits"] = Limits(**settings["limits"])
        type(self).__init__(self, **settings)
        self.restore(tree)

    def _check(self, tree: StateDict, what: str = "", *fixed: str) -> None:
        """Refuses another kind's dump, or one whose meaning rests on other values of the `fixed` settings."""
        if tree["kind"] != self.KIND:
            kind = _KINDS.get(tree["kind"], "of an unknown kind")
            raise ValueError(f"the stored learner is {kind}, not {_KINDS[self.KIND]}")
        for name in fixed:
            if (stored := tree["settings"][name]) != getattr(self, name):
                raise ValueError(f"the stored {what} made with {name} {stored}, not {getattr(self, name)}")


class Stored(Saved):
    """Pickles hold the stored format too, so that they outlive changes to the code."""

    def __getstate__(self) -> dict[str, Any]:
        return {"stored": self.dump()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "stored" not in state:  # a pickle from the first release holds the attributes themselves
            vars(self).update(state)
            state = {"stored": self.dump()}
        self._become(state["stored"])


def stored_settings(learner: Any) -> dict[str, Any]:
    settings = {name: getattr(learner, name) for name in learner._get_params()}
    if learner.budgets is not None:
        settings["budgets"] = [[b.name, [list(cost) for cost in b.costs.items()], b.limit] for b in learner.budgets]
    return settings | {"limits": learner.limits and asdict(learner.limits)}
