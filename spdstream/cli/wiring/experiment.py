"""Settings as the plan of an experiment, and as what the ledger's queries need to know."""

from typing import TYPE_CHECKING

from spdstream.cli import settings
from spdstream.policy.caps import cap_of
from spdstream.policy.snapshot import Cap, Rollout
from spdstream_connectors.mapping.fields import Fields

if TYPE_CHECKING:
    from spdstream.experiment.plan import Plan
    from spdstream.service.analysis import Timing
    from spdstream.service.spent import MoneyBudget


def caps(given: settings.Run) -> tuple[Cap, ...]:
    return tuple(dict.fromkeys(cap_of(text, given.action_parts) for text in given.cap))


def money_budgets(given: settings.Run) -> list["MoneyBudget"]:
    from spdstream.service.spent import MoneyBudget

    if len({budget.name for budget in given.budgets}) < len(given.budgets):
        raise ValueError("each budget needs a name of its own")
    return [MoneyBudget(one.name, one.metric, one.limit, one.per) for one in given.budgets if one.metric and one.per]


def plan(given: settings.Run, own_salt: str) -> "Plan":
    from spdstream.experiment.plan import Plan

    auto, salt = given.rollout == "auto", own_salt if given.salt is None else given.salt
    if given.learning_budget and not auto:
        raise ValueError("--learning-budget needs --rollout auto, as it moves the shares")
    return Plan(
        rollout=Rollout(0.1 if auto else float(given.rollout), given.explorers, salt, auto, caps=caps(given)),
        max_loss=None if given.max_loss == "off" else given.max_loss,
        stated=bool(given.model_fields_set & {"rollout", "explorers", "salt", "guard", "cap"})
        or isinstance(given.max_loss, float),
        unit_name=given.unit_name,
        guards=given.guard,
        settle=given.settle,
        segments=tuple(given.segments),
        one_step=given.one_step,
        learning_budget=given.learning_budget,
        action_parts=tuple(given.action_parts),
    )


def timing(given: settings.Run, fields: Fields) -> "Timing":
    counts_decisions = given.horizon is not None or given.learner == "classic"
    return timing_of(fields, 1.0 if given.gamma is None and counts_decisions else given.gamma)


def timing_of(fields: Fields, gamma: float | None) -> "Timing":
    from spdstream.service.analysis import Timing

    return Timing(
        gamma=gamma,
        look_ahead=fields.look_ahead,
        one_step=fields.one_step,
        outcome_wait=fields.outcome_wait,
        expiry=fields.episode_expiry,
        fields=fields.features or fields.state,
        timezone=fields.timezone or "UTC",
    )
