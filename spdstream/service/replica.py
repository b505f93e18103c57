"""A server without a learner, which serves whatever snapshot it was last handed."""

import logging
from typing import Any

from spdstream.deciding.decider import Decider
from spdstream.policy import Policy
from spdstream.service.anonymous import without_values
from spdstream.service.served import Served, describe

log = logging.getLogger(__name__)


class Replica:
    def __init__(self) -> None:
        self.served: Served | None = None
        self.healthy = True
        self._trouble: str | None = None

    @property
    def decider(self) -> Decider:
        return served.decider if (served := self.served) else Decider(None)

    def serve(self, policy: Policy) -> None:
        served = Served(policy)
        if self.served is None or served.etag != self.served.etag:
            self.served = served
            log.info("serving version %d", policy.version)

    def report(self, trouble: str | None) -> None:
        if trouble and trouble != self._trouble:
            log.warning("%s", without_values(trouble))
        self._trouble = trouble

    def status(self) -> dict[str, Any]:
        served = self.served
        return {
            "role": "replica",
            "healthy": self.healthy,
            "transitions": served.policy.transitions if served else 0,
            "rejected": 0,
            "lag": 0,
            **describe(served),
            "trouble": {"source": self._trouble} if self._trouble else {},
        }
