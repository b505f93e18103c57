"""The commands that take a file of customers or of orders."""

from typing import Any, Literal

from pydantic import Field

from spdstream.cli.settings.base import LimitSettings, Names, setting
from spdstream.cli.settings.fields import FieldSettings
from spdstream.cli.settings.files import FileSettings
from spdstream.cli.settings.service import Remote

_DEFAULT = "The field with what the old rule would do, or one action for all rows."
_ALLOWED = "The field with each row's list of allowed actions, or one list for all rows, such as none,mail."


def _as_in_fit(name: str) -> Any:
    return FieldSettings.model_fields[name]


class Act(LimitSettings, FileSettings):
    default: str | None = setting(None, _DEFAULT)
    allowed: str | None = setting(None, _ALLOWED)


class Decide(LimitSettings, FileSettings, Remote):
    unit: str = Field(description="The field with each customer's id.")
    default: str = Field(description=_DEFAULT)
    allowed: str | None = setting(None, _ALLOWED)


class Load(LimitSettings, FileSettings, Remote):
    unit: str = Field(description="The field with each customer's id.")
    time: str = Field(description="The field with each row's time, or its date.")
    reward: str | None = _as_in_fit("reward")
    missing_reward: float | None = _as_in_fit("missing_reward")
    metrics: Names = setting([], "Further fields of numbers, such as discount, for guards and budgets.", max_length=20)
    done: str | None = _as_in_fit("done")
    id: str | None = setting(None, "The field with each row's own id. By default its unit, time and reward are its id.")
    decision: str | None = setting(None, "For outcomes: the field with the id of the decision that each follows.")
    action: str | None = setting(None, "For decisions: the action's field, or those of its parts with commas between.")
    allowed: str | None = setting(None, f"For decisions: t{_ALLOWED[1:]}")
    probability: str | None = setting(None, "For decisions: the field with the probability that the action had.")
    date_order: Literal["day-first", "month-first", "year-first"] | None = _as_in_fit("date_order")
    timezone: str | None = setting(None, "The zone of times that name none. By default the learner's.")


class Plan(LimitSettings, FileSettings):
    unit: str = Field(description="The field with each customer's id.")
    time: str = Field(description="The field with each order's time, or its date.")
    reward: str = Field(description="The field with each order's profit, or a sum such as 'price - cost'.")
    missing_reward: float | None = _as_in_fit("missing_reward")
    date_order: Literal["day-first", "month-first", "year-first"] | None = _as_in_fit("date_order")
    timezone: str | None = _as_in_fit("timezone")
    time_unit: Literal["second", "minute", "hour", "day", "week", "month"] | None = _as_in_fit("time_unit")
