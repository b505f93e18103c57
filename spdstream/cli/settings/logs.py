"""The commands that learn from files, or judge a policy on them."""

from typing import Annotated

from pydantic import BeforeValidator

from spdstream.cli.settings.base import LimitSettings, setting, several
from spdstream.cli.settings.computing import ComputingSettings
from spdstream.cli.settings.fields import FieldSettings, OutcomeSettings
from spdstream.cli.settings.files import FileSettings
from spdstream.cli.settings.learner import LearnerSettings


class Evaluate(LimitSettings, ComputingSettings, FileSettings, OutcomeSettings, FieldSettings):
    outcomes: Annotated[list[str], BeforeValidator(several)] = setting(
        [], "A file of outcomes, joined to the log's decisions by unit and time."
    )


class Fit(Evaluate, LearnerSettings):
    pass
