"""Decides in the caller's process, on a policy that is kept fresh in the background."""

import logging
import os
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, Self

from spdstream.data.limits import Limits, number_setting, positive_setting, whole_setting
from spdstream.deciding import exits, forks
from spdstream.deciding.asking import Asker
from spdstream.deciding.campaign import Campaign, RemoteLearner
from spdstream.deciding.decider import Decided, Question
from spdstream.deciding.frames import decide_frame, outcome_records
from spdstream.deciding.poller import REQUEST_SECONDS, NoPolicy, Poller
from spdstream.deciding.records import outcome_record
from spdstream.deciding.sender import Sender
from spdstream.deciding.stamps import new_id, now
from spdstream.deciding.tallies import Tallies
from spdstream.policy import Decision, Policy
from spdstream.policy.unknown import UnknownValues
from spdstream.runtime.calling import bearer, http_client

log = logging.getLogger(__name__)


_LIMITS = Limits()
_MOST_WARNINGS = 20


class _UnknownLogger:
    def __init__(self) -> None:
        self._left = _MOST_WARNINGS

    def __call__(self, words: str) -> None:
        self._left -= 1
        if self._left >= 0:
            log.warning("the policy was not learned on this: %s; `client.unknown` counts such values", words)


class PolicyClient:
    """Decides on the policy of a learner or a replica, keeps the last one through an outage, and records what it did.

    Parameters
    ----------
    url
        The server's address, such as `http://127.0.0.1:8000`.
    token
        The bearer token. By default, `SPDSTREAM_CLIENT_TOKEN`, or else `SPDSTREAM_TOKEN`.
    refresh_every
        Seconds between checks for a new snapshot.
    timeout
        Seconds to wait for the first snapshot before raising `ConnectionError`. If it is not given, the wait is 30
        seconds, and a learner that has no policy yet is enough to start deciding.
    wait
        False starts at once, even if the server is down. `decide` answers with `default` until it is reached.
    buffer
        How many records may wait to be sent. Beyond that they are dropped, and counted in `lost`.
    ask_timeout
        Seconds that `decide` waits for a learner with `--memory`. After that it decides without the unit's past.

    docs/rollout.md has a whole example, which runs as a test.
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        refresh_every: float = 2.0,
        timeout: float | None = None,
        wait: bool = True,
        buffer: int = 100_000,
        ask_timeout: float = 0.25,
    ) -> None:
        if not url.startswith(("http://", "https://")):
            raise ValueError("url must start with http:// or https://")
        forks.notice()
        token = token or os.environ.get("SPDSTREAM_CLIENT_TOKEN") or os.environ.get("SPDSTREAM_TOKEN")
        self._url, self._buffer = f"{url.rstrip('/')}/v1", whole_setting("buffer", buffer, 1)
        self._headers = bearer(token)
        self._unknown = UnknownValues(_UnknownLogger())
        self._poller = Poller(f"{self._url}/policy", positive_setting("refresh_every", refresh_every), self._unknown)
        self._ask_timeout = positive_setting("ask_timeout", ask_timeout)
        self._patience = number_setting("timeout", 30.0 if timeout is None else timeout, 0)
        self._tallies = Tallies()
        self._connect()
        exits.watch_worker()  # the first record may come from another thread, which cannot catch signals
        try:
            if wait:
                self._poller.wait_for_first(self._patience, needs_policy=timeout is not None)
        except BaseException:
            self._http.close()
            raise
        _OPEN.add(self)
        self._poller.start()

    @property
    def policy(self) -> Policy:
        """The latest policy. If there has been none yet, this waits for the first."""
        forks.notice()
        while (policy := self._poller.decider.policy) is None:
            self._poller.wait_for_first(self._patience, needs_policy=True)
        return policy

    @property
    def last_error(self) -> Exception | None:
        """Why the latest check for a new policy failed, until one succeeds."""
        return self._poller.last_error

    @property
    def lost(self) -> int:
        """This process's records that found the buffer full, were refused, or were unsent at closing."""
        forks.notice()
        return self._recorder.lost

    @property
    def unknown(self) -> dict[tuple[str, str | None], int]:
        """How often a state held each value that the policy was not learned on, by field and value.

        The value is None for a field that was left out, though the log always had it.
        """
        return dict(self._unknown.counts)

    def decide(
        self,
        state: Any,
        unit: Any,
        default: Any,
        allowed: Iterable[Any] | None = None,
        time: Any = None,
        period: int | None = None,
        decision_id: Any = None,
    ) -> Decided:
        """Choose an action for `unit`, such as a customer, and record the decision.

        It waits for the network only under `--memory` or `--cap`, as the learner alone has each unit's past.

        `default` is what the old rule would do, and must be among `allowed`. `time` defaults to now. A retry with the
        same `decision_id` counts once. The answer's `rule` and `reason` say why it got its action.
        """
        forks.notice()
        if (decider := self._poller.decider).may_need_the_past:
            decided, record = self._decided(Question(state, unit, default, allowed, time, period, decision_id))
        else:
            decided, record = decider.decide(state, unit, default, allowed, time, period, decision_id)
        if record:
            self._recorder.add(record)
        return decided

    def outcome(
        self,
        unit: Any,
        reward: float,
        done: bool = False,
        time: Any = None,
        id: Any = None,
        decision_id: Any = None,
        metrics: Mapping[str, float] | None = None,
    ) -> None:
        """Record a reward for the decision that it names, or else the unit's latest. `done` ends the unit's episode.

        Outcomes add up, and one with the same `id` counts once. `metrics` are further numbers, such as
        `{"unsubscribed": 1}`, which are compared between the arms as the reward is.
        """
        forks.notice()
        moment, name = now() if time is None else time, new_id() if id is None else id
        self._recorder.add(outcome_record(unit, reward, done, moment, name, decision_id, _LIMITS, metrics))

    def decide_many(self, frame: Any, unit: str, default: Any, allowed: Any = None, at: Any = None) -> Any:
        """Decide for each row of a pandas or polars frame, and give it back with the decisions as further columns.

        `unit` names a column. `default` and `allowed` each name one, or give one value for all rows. A decision's id
        comes from its unit and `at`, or else today's date, so a second call gives the same actions and records nothing.
        It returns once all are recorded. One bad row refuses them all.
        """
        with suppress(NoPolicy):
            self.refresh()
        learner = RemoteLearner(self._http, self._url)
        reading = learner.reading()
        return decide_frame(
            Campaign(learner, self._poller.decider, reading, at), learner, reading, frame, unit, default, allowed
        )

    def outcome_many(
        self,
        frame: Any,
        unit: str,
        reward: str,
        time: str,
        done: str | None = None,
        id: str | None = None,
        decision_id: str | None = None,
        metrics: Iterable[str] = (),
    ) -> Any:
        """Record an outcome for each row of a frame, whose columns the arguments name. The same rows count once."""
        forks.notice()
        columns = {"unit": unit, "reward": reward, "time": time, "done": done, "id": id, "decision_id": decision_id}
        names = [metrics] if isinstance(metrics, str) else list(metrics)
        sum(RemoteLearner(self._http, self._url).store(outcome_records(frame, columns, names, _LIMITS)))
        return frame

    def flush(self, timeout: float = 30.0) -> bool:
        """Wait until every record so far is stored. False if that has not happened in time."""
        forks.notice()
        return self._recorder.flush(timeout)

    def sample(
        self, state: Any, period: int = 0, allowed: Iterable[Any] | None = None, default: Any = None
    ) -> Decision:
        """Draw from the policy, outside the experiment and with no record."""
        return self._reading(state).sample(state, period, allowed, default)

    def probabilities(
        self, state: Any, period: int = 0, allowed: Iterable[Any] | None = None, default: Any = None
    ) -> dict[Any, float]:
        """`Policy.probabilities` of the latest policy."""
        return self._reading(state).probabilities(state, period, allowed, default)

    def best(self, state: Any, period: int = 0, allowed: Iterable[Any] | None = None, default: Any = None) -> Any:
        """`Policy.best` of the latest policy."""
        return self._reading(state).best(state, period, allowed, default)

    def value(self, state: Any, period: int = 0) -> float:
        """`Policy.value` of the latest policy."""
        return self._reading(state).value(state, period)

    def refresh(self) -> None:
        """Fetch the snapshot now if it has changed. Raises if that fails."""
        forks.notice()
        self._poller.refresh()

    def close(self) -> None:
        """Send the records that wait, for up to five seconds, and stop refreshing. The last policy stays usable."""
        forks.notice()
        _OPEN.discard(self)
        self._recorder.close()
        self._poller.stop()
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _reading(self, state: Any) -> Policy:
        self._unknown.note(policy := self.policy, state)
        return policy

    def _decided(self, question: Question) -> tuple[Decided, bytes]:
        """With no record if the learner has made it. If its answer comes too late, the same id shows the two as one."""
        if not (decider := self._poller.decider).may_need_the_past or not decider.needs_the_past(question.unit):
            return decider.decide(*question)
        question = question.settled()
        decider.decide(*question)  # so that a bad question is refused here
        if (asked := self._asker.ask(question)) is not None:
            return asked, b""
        return decider.decide(*decider.within(question, decider.caps))

    def _connect(self) -> None:
        self._http = http_client(self._url, headers=self._headers, timeout=REQUEST_SECONDS)
        self._recorder = Sender(self._http, f"{self._url}/records", self._buffer, self._tallies)
        self._asker = Asker(self._http, f"{self._url}/decide", self._ask_timeout)
        self._poller.connect(self._http, self._recorder.report_ended_forks)


def _resume_after_fork() -> None:
    """Threads do not survive a fork, and web servers fork their workers."""
    for client in list(_OPEN):
        client._connect()
        client._poller.start()


def _catch_up() -> None:
    for client in list(_OPEN):
        client._poller.catch_up()


_OPEN: weakref.WeakSet[PolicyClient] = weakref.WeakSet()
forks.AFTER_FORK.append(_resume_after_fork)
forks.WHEN_NOTICED_LATE.append(_catch_up)
