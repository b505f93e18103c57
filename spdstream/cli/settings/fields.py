"""What a log's fields mean."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator

from spdstream.cli.settings.base import Names, Settings, seconds, setting, several, split
from spdstream.data.times import zone_named


def _bins(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    pairs = [str(item).rpartition("=") for item in several(value)]
    if not all(name for name, _, _ in pairs):
        raise ValueError("must be FIELD=EDGE,EDGE,...")
    return {name.strip(): split(edges) for name, _, edges in pairs}


def _costs(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    pairs = [pair.rpartition("=") for item in several(value) for pair in re.findall(r"[^=]*=[^,]*|[^=]+$", str(item))]
    if not all(name.strip(", ") for name, _, _ in pairs):
        raise ValueError("must be ACTION=COST")
    return {name.strip(", "): cost for name, _, cost in pairs}


def _known_zone(name: str | None) -> str | None:
    if name is not None:
        zone_named(name)
    return name


class FieldSettings(Settings):
    state: Names = setting([], "The field, or fields, that make up the state. Nested ones have dots.")
    features: Names = setting(
        [], "Learn from these raw fields, with no bins. An object or a vector stands for all its own."
    )
    categories: Names = setting([], "The features whose numbers are codes, not quantities.")
    effects: Names = setting([], "Fields outside the state that only follow the action: the old rule never read them.")
    cluster: str | None = setting(
        None, "The field of the groups that were drawn whole, such as schools or stores; '' if rows were drawn alone."
    )
    one_step: bool = setting(False, "Each row is a decision on its own, as in a campaign or an A/B test.")
    action: str | None = setting(None, "The action's field, or several with commas between.")
    next_state: Names = setting([], "The next state's fields, in the order of --state or --features.")
    reward: str | None = setting(None, "The reward's field, or an expression such as '(price - cost) * units'.")
    probability: str | None = setting(
        None, "The field, or an expression, with the chance that each row's action had; '' for none."
    )
    cost: str | None = setting(None, "A field that holds a negative reward.")
    done: str | None = setting(None, "The field that marks an episode's true end, or an expression.")
    truncated: str | None = setting(None, "The field that marks an episode that was only cut off.")
    count: str | None = setting(None, "The field that makes a row stand for many; '' for none.")
    reward_variance: str | None = setting(None, "The field with the variance of a weighted row's rewards.")
    bin: Annotated[dict[str, list[float]], BeforeValidator(_bins)] = setting(
        {}, "FIELD=EDGE,EDGE,... bins a state field."
    )
    episode: str | None = setting(
        None, "An episode's id, of one field or several: a row's next state is that of the row after it."
    )
    step: str | None = setting(None, "A row's number in its episode, which lets rows come in any order.")
    time: str | None = setting(None, "The field with a row's time, which orders an episode's rows and places outcomes.")
    date_order: Literal["day-first", "month-first", "year-first"] | None = setting(
        None, "How to read 03/04/26, if the data does not show it."
    )
    timezone: Annotated[str | None, AfterValidator(_known_zone)] = setting(
        None, "The zone of times that name none, and of days, such as Europe/Paris or -08:00. By default UTC."
    )
    time_unit: Literal["second", "minute", "hour", "day", "week", "month"] | None = setting(
        None, "What a time such as 14 counts, if its field's name does not say. For a spreadsheet's 46036 it is day."
    )
    id: str | None = setting(None, "The field with a row's own id. A row that repeats one counts once.")
    where: str | None = setting(None, "Keep only the rows that pass this expression.")
    missing_reward: float | None = setting(None, "The reward of a row that has none.")
    action_cost: Annotated[dict[str, float], BeforeValidator(_costs)] = setting(
        {}, "ACTION=COST is taken off that action's reward."
    )
    ends_at_last_row: bool = setting(False, "An episode's last row ends it, although no flag says so.")
    terminal: Annotated[list[str], BeforeValidator(several)] = setting([], "A state that ends an episode.")
    reward_range: Annotated[tuple[float, float] | None, BeforeValidator(split)] = setting(
        None, "LOW,HIGH refuses other rewards."
    )
    max_open_episodes: int = setting(1_000_000, "The most rows that wait for their next step.", ge=1)
    episode_expiry: Annotated[float | None, BeforeValidator(seconds)] = setting(
        None, "How long a row waits for its next, in seconds or as 90d. By default it follows the data's gaps.", gt=0
    )


class OutcomeSettings(Settings):
    outcome_unit: str | None = setting(None, "The outcomes' field for the unit; by default as --episode, or unit.")
    outcome_time: str | None = setting(None, "Their field for the time; by default as --time, or time.")
    outcome_reward: str | None = setting(None, "Their field or expression for the reward; by default as --reward.")
    outcome_done: str | None = setting(None, "Their field or expression for an ending; by default as --done.")
    outcome_where: str | None = setting(
        None, "The expression that picks the outcomes. With no --outcomes, they are picked from the log itself."
    )
    outcome_id: str | None = setting(None, "Their field for an id, so that repeats count once; by default id.")
    outcome_decision: str | None = setting(None, "Their field that names a decision; by default decision_id.")
