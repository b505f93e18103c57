"""Settings as the meaning of a log's fields."""

from typing import Any

from spdstream.cli import settings
from spdstream_connectors.mapping.fields import SINGLE_ROLES, Fields

_OUTCOME_ROLES = {"episode": "unit", **{role: role for role in ("time", "reward", "done", "id", "decision", "where")}}


def fields(given: settings.FieldSettings, gamma: float | None = None, look_ahead: float | None = None) -> Fields:
    own = {role: getattr(given, f"outcome_{name}", None) for role, name in _OUTCOME_ROLES.items()}
    from_files = isinstance(given, settings.Evaluate)
    if given.cluster and given.episode and given.time and not given.step and not from_files:
        raise ValueError("a stream that is joined by time is clustered by --episode; --cluster needs --step, or files")
    has_outcome_log = bool(getattr(given, "outcomes", None) or getattr(given, "outcome_topic", None))
    roles: dict[str, Any] = {role: getattr(given, role, None) for role in SINGLE_ROLES}
    if own["where"] and not has_outcome_log:  # one table of events
        if not from_files:
            raise ValueError("--outcome-where picks among the records of --outcome-topic, so it needs that flag")
        has_outcome_log, roles["where"] = True, given.where or f"not ({own['where']})"
    return Fields(
        date_order=given.date_order,
        timezone=given.timezone,
        time_unit=given.time_unit,
        missing_reward=given.missing_reward,
        ends_at_last_row=given.ends_at_last_row,
        action_costs=given.action_cost,
        has_outcome_log=has_outcome_log,
        outcomes_follow=has_outcome_log
        or bool(given.time and given.episode and "outcome_wait" in given.model_fields_set),
        outcome_names={role: name for role, name in own.items() if name},
        outcome_wait=getattr(given, "outcome_wait", 0.0),
        features=tuple(given.features),
        categories=tuple(given.categories),
        effects=tuple(given.effects),
        one_step=given.one_step,
        may_lack_state=given.one_step and from_files,
        needs_next_state=getattr(given, "gamma", gamma) != 0,
        state=tuple(given.state),
        next_state=tuple(given.next_state),
        bins={name: tuple(edges) for name, edges in given.bin.items()},
        terminal=tuple(given.terminal),
        reward_range=given.reward_range,
        max_open_episodes=given.max_open_episodes,
        episode_expiry=given.episode_expiry,
        look_ahead=getattr(given, "look_ahead", look_ahead),
        **roles,
    )


def remembered(given: settings.Evaluate) -> dict[str, Any]:
    """The flags that said what the log's fields mean. How a state is built is in the snapshot already."""
    names = {*settings.FieldSettings.model_fields, *settings.OutcomeSettings.model_fields}
    return given.model_dump(
        mode="json", include=names - {"state", "bin", "features", "categories"}, exclude_defaults=True
    )
