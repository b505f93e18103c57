"""Finds the classes that released pickles name, although their modules have moved."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "counted.counts": "learners.tabular.counts",
    "counted.tables": "learners.tabular.tables",
    "evaluation.estimate": "forecast.estimate",
    "features.learner": "learners.features.learner",
    "labels": "data.labels",
    "learner.budgets": "learners.budgets",
    "learner.iterate": "learners.tabular.iterate",
    "learner.spd": "learners.tabular.spd",
    "learner.steps": "learners.tabular.steps",
    "limits": "data.limits",
    "recipe": "policy.encoding",
    "snapshot": "policy.snapshot",
    "transition": "data.transition",
}
_PACKAGES = {name.partition(".")[0] for name in _HOMES if "." in name}
_CLASSES = {"Recipe": "StateEncoder"}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        is_old = package == "spdstream" and (inner in _HOMES or inner in _PACKAGES)
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        if inner := _HOMES.get(module.__name__.partition(".")[2]):
            home = import_module(f"spdstream.{inner}")
            vars(module)["__getattr__"] = lambda name: getattr(home, _CLASSES.get(name) or name)


def install() -> None:
    # It goes first, because an upgrade in place may leave an old folder behind with only its caches in it.
    sys.meta_path.insert(0, _Forwarder())
