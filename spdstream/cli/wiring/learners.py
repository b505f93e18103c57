"""Settings as a learner."""

from typing import TYPE_CHECKING, Any

from spdstream.cli import settings
from spdstream.data.limits import Limits

if TYPE_CHECKING:
    from spdstream.learners.protocol import LiveLearner


_ONLY_FOR = {
    "spd": ("look_ahead", "caution", "explore", "actions", "budgets", "half_life", "max_successors", "memory"),
    "classic": ("n_states", "n_actions", "reward_max", "reweight"),
}


_SHARED = ("gamma", "look_ahead", "horizon", "caution", "explore", "half_life", "seed", "memory")


def learner(given: settings.Fit | settings.Run, bounds: Limits) -> "LiveLearner":
    for name in ("max_successors", "learner") if given.features else ("max_rules", "sample_size"):
        if getattr(given, name) != settings.LearnerSettings.model_fields[name].default:
            raise ValueError(
                f"--{name.replace('_', '-')} {'does not go with' if given.features else 'needs'} --features"
            )
    for kind, names in _ONLY_FOR.items():
        for name in names:
            if kind != given.learner and getattr(given, name) != settings.LearnerSettings.model_fields[name].default:
                raise ValueError(f"--{name.replace('_', '-')} needs --learner {kind}")
    if isinstance(given, settings.Fit) and (in_money := [budget.name for budget in given.budgets if budget.metric]):
        raise ValueError(f"the budget {in_money[0]!r} is money in a period, which only `spdstream run` can keep")
    if given.learner == "classic":
        return _classic(given)
    from spdstream.data.labels import label_key
    from spdstream.learners.budgets import Budget

    actions = [label_key(action) if isinstance(action, str) else action for action in given.actions]
    budgets = [Budget(budget.name, budget.costs, budget.limit) for budget in given.budgets if budget.costs]
    shared = {name: getattr(given, name) for name in _SHARED}
    shared |= {"actions": actions or None, "budgets": budgets or None, "limits": bounds}
    if given.one_step and given.gamma is None:
        shared["gamma"] = 0.0
    if given.features:
        from spdstream.learners.features.learner import FeatureSPD

        own: dict[str, Any] = {
            "categories": given.categories or None,
            "max_rules": given.max_rules,
            "sample_size": given.sample_size,
        }
        return FeatureSPD(**shared | own)
    from spdstream.learners.tabular.spd import SPD

    return SPD(**shared, max_successors=given.max_successors)


def _classic(given: settings.LearnerSettings) -> "LiveLearner":
    from spdstream.classic import DiscountedSPD, FiniteHorizonSPD

    if given.n_states is None or given.n_actions is None:
        raise ValueError("--learner classic needs --n-states and --n-actions")
    sizes, rest = (given.n_states, given.n_actions), given.model_dump(include={"reward_max", "reweight", "seed"})
    if given.horizon is None:
        return DiscountedSPD(*sizes, 0.95 if given.gamma is None else given.gamma, **rest)
    if given.gamma not in (None, 1):
        raise ValueError("--learner classic has no discount under a horizon; leave --gamma out")
    return FiniteHorizonSPD(*sizes, given.horizon, **rest)
