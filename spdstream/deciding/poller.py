"""Keeps a client's copy of the policy fresh in the background, and keeps the last one through an outage."""

import logging
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress

import httpx
import msgspec

from spdstream.deciding import forks
from spdstream.deciding.decider import Decider
from spdstream.policy import Policy
from spdstream.policy.snapshot import Rollout
from spdstream.policy.unknown import UnknownValues
from spdstream.runtime.calling import asked_pause

log = logging.getLogger("spdstream.client")

REQUEST_SECONDS = 10.0
_BRIEF_SECONDS = 1.0  # for a request that somebody waits on


class NoPolicy(ConnectionError):
    pass


class _Unpublished(msgspec.Struct):
    rollout: Rollout | None


class Poller:
    def __init__(self, url: str, every: float, unknown: UnknownValues) -> None:
        self.decider = Decider(None)
        self.last_error: Exception | None = None
        self.watchers: list[Callable[[], None]] = []  # called after each check in the background
        self._url, self._every, self._unknown = url, every, unknown
        self._due_at = time.monotonic() + every
        self._not_before = 0.0  # as the server asked
        self._etag: str | None = None

    def connect(self, http: httpx.Client, with_each_check: Callable[[], None]) -> None:
        """Once in each process."""
        self._http, self._with_each_check = http, with_each_check
        self._checked = threading.Event()  # in the background, since this process began
        self._fetching, self._closed = threading.Lock(), threading.Event()

    def start(self) -> None:
        if not forks.is_uwsgi_master():
            arguments = (weakref.ref(self), self._closed, self._until_due())
            threading.Thread(target=_keep_fresh, args=arguments, name="spdstream-client", daemon=True).start()

    def stop(self) -> None:
        self._closed.set()

    def catch_up(self) -> None:
        """A worker may have been idle since long before the off switch was thrown."""
        if self._until_due() <= 0:
            self._checked.wait(_BRIEF_SECONDS)

    def refresh(self, seconds: float | None = None) -> None:
        seconds = seconds or REQUEST_SECONDS
        if not self._fetching.acquire(timeout=seconds):
            raise ConnectionError("the policy server did not answer in time")
        try:
            headers = {"If-None-Match": self._etag} if self._etag else {}
            self._take_up(self._http.get(self._url, headers=headers, timeout=seconds))
        except httpx.HTTPError as error:
            raise ConnectionError(f"the policy server cannot be reached: {error}") from None
        finally:
            self._fetching.release()

    def wait_for_first(self, seconds: float, needs_policy: bool) -> None:
        deadline = time.monotonic() + seconds
        while True:
            try:
                return self.refresh(min(max(deadline - time.monotonic(), _BRIEF_SECONDS), REQUEST_SECONDS))
            except ConnectionError as error:
                if isinstance(error, NoPolicy) and not needs_policy:
                    return None
                if time.monotonic() >= deadline:
                    raise
                time.sleep(max(min(self._not_before, deadline) - time.monotonic(), 0.1))

    def _take_up(self, response: httpx.Response) -> None:
        self._not_before, held = time.monotonic() + asked_pause(response), self.decider.policy
        if response.status_code in (401, 403):
            raise PermissionError("the policy server refused the token; pass token= or set SPDSTREAM_CLIENT_TOKEN")
        if response.status_code == 200:
            policy = Policy.from_json(response.content)
            # Behind a load balancer, a replica may be a moment behind the last one asked. A file is as it is meant.
            from_file = response.headers.get("Policy-Source") == "file"
            if held is None or from_file or not _is_older(policy, held):
                self.decider, self._etag = Decider(policy, unknown=self._unknown), response.headers.get("ETag", "")
        elif response.status_code == 503 and b'"rollout"' in response.content:
            if held is None:
                self.decider = Decider(None, msgspec.json.decode(response.content, type=_Unpublished).rollout)
            raise NoPolicy("the policy server has no policy yet")
        elif response.status_code != 304:
            cause = "has no policy yet" if response.status_code == 503 else f"answered {response.status_code}"
            raise ConnectionError(f"the policy server {cause}")

    def _check(self) -> None:
        try:
            with suppress(NoPolicy):
                self.refresh()
            self._with_each_check()
            self.last_error = None
        except Exception as error:
            if self.last_error is None and not self._closed.is_set():
                held = self.decider.policy
                log.warning("keeping policy version %d: %s", held.version if held else 0, error)
            self.last_error = error.with_traceback(None)
        self._due_at = time.monotonic() + self._every
        self._checked.set()
        for watcher in list(self.watchers):
            watcher()

    def _until_due(self) -> float:
        return max(self._due_at, self._not_before) - time.monotonic()


def _is_older(new: Policy, held: Policy) -> bool:
    """A lower version that was made later comes from a learner that started anew. Files are version 0."""
    return 0 < new.version < held.version and new.snapshot.created_at <= held.snapshot.created_at


def _keep_fresh(reference: weakref.ref[Poller], closed: threading.Event, pause: float) -> None:
    while not closed.wait(pause) and (poller := reference()) is not None:
        if poller._until_due() <= 0:
            poller._check()
        pause = poller._until_due()
        del poller
