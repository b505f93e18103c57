"""Turns settings into the objects that they describe."""

from spdstream.cli.wiring.basics import limits, secret, token, tokens
from spdstream.cli.wiring.experiment import caps, money_budgets, plan, timing
from spdstream.cli.wiring.files import file_options
from spdstream.cli.wiring.kafka import cluster, policy_topic
from spdstream.cli.wiring.learners import learner
from spdstream.cli.wiring.mapping import fields, remembered

__all__ = [
    "caps",
    "cluster",
    "fields",
    "file_options",
    "learner",
    "limits",
    "money_budgets",
    "plan",
    "policy_topic",
    "remembered",
    "secret",
    "timing",
    "token",
    "tokens",
]
