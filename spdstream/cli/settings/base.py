"""What every group of settings is made of."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from spdstream.data.limits import Limits


def setting(default: Any, text: str, **rules: Any) -> Any:
    return Field(default, description=text, **rules)


def split(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def names(value: Any) -> Any:
    """`--state a,b` is `--state a --state b`. Items of the config file's lists are left whole."""
    return [name for item in value for name in split(item)] if isinstance(value, tuple) else split(value)


def several(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def seconds(value: Any) -> Any:
    found = re.fullmatch(r"([0-9.]+) ?([smhdw])", value.strip()) if isinstance(value, str) else None
    return float(found[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}[found[2]] if found else value


Names = Annotated[list[str], BeforeValidator(names)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)

    @field_validator("*")
    @classmethod
    def _home_expanded(cls, value: Any) -> Any:
        """No shell has seen a config file, and libraries differ on what ~ means."""
        return Path(os.path.expanduser(value)) if isinstance(value, Path) else value


class LimitSettings(Settings):
    max_states: int = setting(Limits.max_states, "Records that would add more states are refused.", ge=1, le=2**30)
    max_actions: int = setting(Limits.max_actions, "Records that would add more actions are refused.", ge=1, le=2**30)
    max_label_bytes: int = setting(Limits.max_label_bytes, "The longest state or action.", ge=1)
    max_record_bytes: int = setting(Limits.max_record_bytes, "The largest record.", ge=1)
    max_request_bytes: int = setting(Limits.max_request_bytes, "The largest HTTP request.", ge=1)
    max_reward: float = setting(Limits.max_reward, "The largest size of a reward.", gt=0, le=1e100)
    max_horizon_pairs: int = setting(
        Limits.max_horizon_pairs, "The most that --horizon times the pairs, or the states, may be.", ge=1
    )
