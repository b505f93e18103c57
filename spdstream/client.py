"""Decides in the caller's process, on a policy that is kept fresh in the background."""

import logging
import os
import threading
import time as clock
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, Self

import httpx
import msgspec

from spdstream.data.limits import Limits, number_setting, positive_setting, whole_setting
from spdstream.deciding import exits, forks
from spdstream.deciding.asking import Asker
from spdstream.deciding.campaign import Campaign, Learner
from spdstream.deciding.decider import Decided, Decider, Question
from spdstream.deciding.frames import decide_frame, outcome_records
from spdstream.deciding.records import outcome_record
from spdstream.deciding.sender import Sender
from spdstream.deciding.stamps import new_id, now
from spdstream.deciding.tallies import Tallies
from spdstream.policy import Decision, Policy
from spdstream.policy.snapshot import Rollout
from spdstream.policy.unknown import UnknownValues
from spdstream.runtime.calling import asked_pause, bearer, http_client

log = logging.getLogger(__name__)


_LIMITS = Limits()
_REQUEST_SECONDS = 10.0
_MOST_WARNINGS = 20
_BRIEF_SECONDS = 1.0  # for a request that somebody waits on


class _NoPolicy(ConnectionError):
    pass


class _UnknownLogger:
    def __init__(self) -> None:
        self._left = _MOST_WARNINGS

    def __call__(self, words: str) -> None:
        self._left -= 1
        if self._left >= 0:
            log.warning("the policy was not learned on this: %s; `client.unknown` counts such values", words)


class _Unpublished(msgspec.Struct):
    rollout: Rollout | None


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
        self._every = positive_setting("refresh_every", refresh_every)
        self._ask_timeout = positive_setting("ask_timeout", ask_timeout)
        self._due_at = clock.monotonic() + self._every
        self._not_before = 0.0  # as the server asked
        self._watchers: list[Callable[[], None]] = []  # called after each check in the background
        self._etag: str | None = None
        self._policy: Policy | None = None
        self._decider, self._unknown = Decider(None), UnknownValues(_UnknownLogger())
        self._patience = number_setting("timeout", 30.0 if timeout is None else timeout, 0)
        self.last_error: Exception | None = None
        self._tallies = Tallies()
        self._connect()
        exits.watch_worker()  # the first record may come from another thread, which cannot catch signals
        try:
            if wait:
                self._wait_for_first(needs_policy=timeout is not None)
        except BaseException:
            self._http.close()
            raise
        self._follow()

    @property
    def policy(self) -> Policy:
        """The latest policy. If there has been none yet, this waits for the first."""
        forks.notice()
        if self._policy is None:
            self._wait_for_first(needs_policy=True)
        assert self._policy is not None
        return self._policy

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
        if (decider := self._decider).may_need_the_past:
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
        with suppress(_NoPolicy):
            self.refresh()
        learner = Learner(self._http, self._url)
        reading = learner.reading()
        return decide_frame(
            Campaign(learner, self._decider, reading, at), learner, reading, frame, unit, default, allowed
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
        sum(Learner(self._http, self._url).store(outcome_records(frame, columns, names, _LIMITS)))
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
        self._refresh(_REQUEST_SECONDS)

    def close(self) -> None:
        """Send the records that wait, for up to five seconds, and stop refreshing. The last policy stays usable."""
        forks.notice()
        _FOLLOWING.discard(self)
        self._recorder.close()
        self._closed.set()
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
        if not (decider := self._decider).may_need_the_past or not decider.needs_the_past(question.unit):
            return decider.decide(*question)
        question = question.settled()
        decider.decide(*question)  # so that a bad question is refused here
        if (asked := self._asker.ask(question)) is not None:
            return asked, b""
        return decider.decide(*decider.within(question, decider.caps))

    def _connect(self) -> None:
        self._http = http_client(self._url, headers=self._headers, timeout=_REQUEST_SECONDS)
        self._checked = threading.Event()  # in the background, since this process began
        self._fetching, self._closed = threading.Lock(), threading.Event()
        self._recorder = Sender(self._http, f"{self._url}/records", self._buffer, self._tallies)
        self._asker = Asker(self._http, f"{self._url}/decide", self._ask_timeout)

    def _refresh(self, seconds: float) -> None:
        if not self._fetching.acquire(timeout=seconds):
            raise ConnectionError("the policy server did not answer in time")
        try:
            headers = {"If-None-Match": self._etag} if self._etag else {}
            self._take_up(self._http.get(f"{self._url}/policy", headers=headers, timeout=seconds))
        except httpx.HTTPError as error:
            raise ConnectionError(f"the policy server cannot be reached: {error}") from None
        finally:
            self._fetching.release()

    def _take_up(self, response: httpx.Response) -> None:
        self._not_before = clock.monotonic() + asked_pause(response)
        if response.status_code in (401, 403):
            raise PermissionError("the policy server refused the token; pass token= or set SPDSTREAM_CLIENT_TOKEN")
        if response.status_code == 200:
            policy = Policy.from_json(response.content)
            # Behind a load balancer, a replica may be a moment behind the last one asked. A file is as it is meant.
            from_file = response.headers.get("Policy-Source") == "file"
            if self._policy is None or from_file or not _is_older(policy, self._policy):
                self._policy, self._etag = policy, response.headers.get("ETag", "")
                self._decider = Decider(policy, unknown=self._unknown)
        elif response.status_code == 503 and b'"rollout"' in response.content:
            if self._policy is None:
                self._decider = Decider(None, msgspec.json.decode(response.content, type=_Unpublished).rollout)
            raise _NoPolicy("the policy server has no policy yet")
        elif response.status_code != 304:
            cause = "has no policy yet" if response.status_code == 503 else f"answered {response.status_code}"
            raise ConnectionError(f"the policy server {cause}")

    def _wait_for_first(self, needs_policy: bool) -> None:
        deadline = clock.monotonic() + self._patience
        while True:
            try:
                return self._refresh(min(max(deadline - clock.monotonic(), _BRIEF_SECONDS), _REQUEST_SECONDS))
            except ConnectionError as error:
                if isinstance(error, _NoPolicy) and not needs_policy:
                    return None
                if clock.monotonic() >= deadline:
                    raise
                clock.sleep(max(min(self._not_before, deadline) - clock.monotonic(), 0.1))

    def _check(self) -> None:
        try:
            with suppress(_NoPolicy):
                self._refresh(_REQUEST_SECONDS)
            self._recorder.report_ended_forks()
            self.last_error = None
        except Exception as error:
            if self.last_error is None and not self._closed.is_set():
                log.warning("keeping policy version %d: %s", self._policy.version if self._policy else 0, error)
            self.last_error = error.with_traceback(None)
        self._due_at = clock.monotonic() + self._every
        self._checked.set()
        for watcher in list(self._watchers):
            watcher()

    def _until_due(self) -> float:
        return max(self._due_at, self._not_before) - clock.monotonic()

    def _follow(self) -> None:
        _FOLLOWING.add(self)
        if forks.is_uwsgi_master():
            return
        arguments = (weakref.ref(self), self._closed, self._until_due())
        threading.Thread(target=_keep_fresh, args=arguments, name="spdstream-client", daemon=True).start()


def _is_older(new: Policy, held: Policy) -> bool:
    """A lower version that was made later comes from a learner that started anew. Files are version 0."""
    return 0 < new.version < held.version and new.snapshot.created_at <= held.snapshot.created_at


def _keep_fresh(reference: weakref.ref[PolicyClient], closed: threading.Event, pause: float) -> None:
    while not closed.wait(pause) and (client := reference()) is not None:
        if client._until_due() <= 0:
            client._check()
        pause = client._until_due()
        del client


def _resume_after_fork() -> None:
    """Threads do not survive a fork, and web servers fork their workers."""
    for client in list(_FOLLOWING):
        client._connect()
        client._follow()


def _catch_up() -> None:
    """A worker may have been idle since long before the off switch was thrown."""
    for client in list(_FOLLOWING):
        if client._until_due() <= 0:
            client._checked.wait(_BRIEF_SECONDS)


_FOLLOWING: weakref.WeakSet[PolicyClient] = weakref.WeakSet()
forks.AFTER_FORK.append(_resume_after_fork)
forks.WHEN_NOTICED_LATE.append(_catch_up)
