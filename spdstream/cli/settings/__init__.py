"""Every setting, once. Each is a flag, a SPDSTREAM_* variable and a key of the config file."""

from spdstream.cli.settings.base import LimitSettings, Settings
from spdstream.cli.settings.fields import FieldSettings, OutcomeSettings
from spdstream.cli.settings.files import FileSettings
from spdstream.cli.settings.jobs import Act, Decide, Load, Plan
from spdstream.cli.settings.kafka import KafkaSettings, TopicSettings, topic_name
from spdstream.cli.settings.learner import BudgetSettings, LearnerSettings
from spdstream.cli.settings.logs import Evaluate, Fit
from spdstream.cli.settings.service import DecidingSettings, Demo, Remote, Run, Serve, TokenSettings

__all__ = [
    "ALL_COMMANDS", "Act", "BudgetSettings", "Decide", "DecidingSettings", "Demo", "Evaluate", "FieldSettings",
    "FileSettings", "Fit", "Flink", "KafkaSettings", "LearnerSettings", "LimitSettings", "Load", "OutcomeSettings",
    "Plan", "Remote", "Run", "Serve", "Settings", "Simulate", "TokenSettings", "TopicSettings", "topic_name",
]  # fmt: skip


class Simulate(TopicSettings, KafkaSettings):
    pass


class Flink(LimitSettings, FieldSettings, TopicSettings, KafkaSettings):
    pass


ALL_COMMANDS = (Plan, Decide, Load, Run, Fit, Remote)
