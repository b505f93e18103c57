"""Learn what a live system should do next from its own logs."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from spdstream import moved

if TYPE_CHECKING:
    from spdstream.client import PolicyClient
    from spdstream.data.limits import Limits
    from spdstream.data.transition import Transition
    from spdstream.forecast.holdout import evaluate
    from spdstream.learners.budgets import Budget
    from spdstream.learners.features.learner import FeatureSPD
    from spdstream.learners.tabular.spd import SPD
    from spdstream.policy import Decision, Policy

__all__ = ["SPD", "Budget", "Decision", "FeatureSPD", "Limits", "Policy", "PolicyClient", "Transition", "evaluate"]

# Loaded on first use, so that a program that only serves a policy never pays for numba.
_HOMES = {
    "SPD": "learners.tabular.spd",
    "Budget": "learners.budgets",
    "Decision": "policy",
    "FeatureSPD": "learners.features.learner",
    "Limits": "data.limits",
    "Policy": "policy",
    "PolicyClient": "client",
    "Transition": "data.transition",
    "evaluate": "forecast.holdout",
}

moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'spdstream' has no attribute {name!r}")
    home = _HOMES[name]
    if find_spec(f"spdstream.{home.partition('.')[0]}") is None:
        raise ImportError(f"{name} is not part of spdstream-client, which only decides; install spdstream from a clone")
    return getattr(import_module(f"spdstream.{home}"), name)


def __dir__() -> list[str]:
    return __all__
