"""Keeps the modules importable that released pickles and programs name, although their code lives elsewhere."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "counted": "learners.tabular",
    "counted.counts": "learners.tabular.counts",
    "counted.tables": "learners.tabular.tables",
    "evaluation": "forecast",
    "evaluation.estimate": "forecast.estimate",
    "evaluation.fresh": "forecast.holdout",
    "features": "learners.features",
    "features.learner": "learners.features.learner",
    "labels": "data.labels",
    "learner": "learners.tabular",
    "learner.budgets": "learners.budgets",
    "learner.iterate": "learners.tabular.iterate",
    "learner.spd": "learners.tabular.spd",
    "learner.steps": "learners.tabular.steps",
    "limits": "data.limits",
    "recipe": "policy.encoding",
    "snapshot": "policy.snapshot",
    "transition": "data.transition",
}
_CLASSES = {"Recipe": "StateEncoder"}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self, is_package=True) if package == "spdstream" and inner in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(f"spdstream.{_HOMES[module.__name__.partition('.')[2]]}")
        vars(module)["__getattr__"] = lambda name: getattr(home, _CLASSES.get(name) or name)


def install() -> None:
    # It goes first, because an upgrade in place may leave an old folder behind with only its caches in it.
    sys.meta_path.insert(0, _Forwarder())
