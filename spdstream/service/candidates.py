"""Policies that were learned but are not served, because of a pin or because they wait to be approved."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spdstream.policy import Policy
from spdstream.policy.render.difference import Difference, difference, rule_lines, with_defaults
from spdstream.policy.snapshot import Choice
from spdstream.runtime.storage import private_folder, replacing
from spdstream.service.folder import numbered

log = logging.getLogger(__name__)

_KEPT = 100
_WORTH_A_LOOK = 0.01  # of the traffic, so that a candidate stays the same while somebody reads it
_THE_FIRST = "No learned policy is being served, so these rules would take the place of the old rule."


class Candidates:
    def __init__(self, state_folder: Path, has_arms: Callable[[], bool]) -> None:
        self._has_arms = has_arms
        self._folder, self._latest_file = state_folder / "candidates", state_folder / "candidate.json"
        self.latest = Policy.load(self._latest_file) if self._latest_file.exists() else None
        self._against: int | None = None
        self.status: dict[str, Any] | None = None

    @property
    def last_version(self) -> int:
        return max(numbered(self._folder, "", ".json"), default=0)

    def is_new(self, policy: Policy, served: Policy | None) -> bool:
        known = self.latest or served
        try:
            return not (known and known.snapshot.states) or self._difference(known, policy).share >= _WORTH_A_LOOK
        except ValueError:  # a table against a tree
            return True

    def add(self, policy: Policy) -> None:
        private_folder(self._folder)
        for path in (self._folder / f"{policy.version:08}.json", self._latest_file):
            with replacing(path, private=True) as file:
                file.write(policy.to_json())
        for path in list(numbered(self._folder, "", ".json").values())[_KEPT:]:
            path.unlink()
        self.latest, self._against = policy, None
        log.info("version %d is a candidate, in %s", policy.version, self._latest_file)

    def revise(self, change: Callable[[Policy], Policy]) -> None:
        """The one in memory, and what the status says of it."""
        self.latest = self.latest and change(self.latest)
        self._against = self.status = None

    def withdraw(self) -> None:
        self._latest_file.unlink(missing_ok=True)
        self.latest = self.status = None

    def find(self, version: int) -> Policy | None:
        path = numbered(self._folder, "", ".json").get(version)
        return Policy.load(path) if path else None

    def compare_with(self, served: Policy | None) -> None:
        """Bring `status` up to date."""
        if self.latest is None or self._against == (version := served.version if served else 0):
            return
        share = None
        if served and served.snapshot.states:
            try:
                found = self._difference(served, self.latest)
                lines, share = found.lines("the served policy"), found.share
            except ValueError as error:
                lines = [f"They cannot be compared: {error}.", *rule_lines(self._as_served(self.latest))]
        else:
            lines = [_THE_FIRST, *rule_lines(self._as_served(self.latest))]
        self._against = version
        self.status = {
            "version": self.latest.version,
            "transitions": self.latest.transitions,
            "share": share,
            "lines": lines,
        }

    def _as_served(self, policy: Policy) -> Policy:
        """Where there are arms, units get the rules that read their past, and their default for lack of evidence."""
        return with_defaults(policy.remembering or policy) if self._has_arms() else policy

    def _difference(self, old: Policy, new: Policy) -> Difference:
        return difference(self._as_served(old), self._as_served(new))


def without_its_rules(policy: Policy) -> Policy:
    """It carries the shares while nothing has been approved."""
    return policy.amended(states=(), splits=(), fallback=Choice((), ()), transitions=0, budgets=())
