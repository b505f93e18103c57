"""Decides in the caller's process, on a policy that is kept fresh in the background."""

import logging
import os
import threading
import time
import weakref
from typing import Any, Self

import httpx

from spdstream.labels import Label
from spdstream.limits import number_setting, positive_setting
from spdstream.policy import Decision, Policy

log = logging.getLogger(__name__)


class PolicyClient:
    """Follows the policy of a learner or a replica, and keeps the last one through an outage.

    Parameters
    ----------
    url
        The server's address, such as `http://127.0.0.1:8000`.
    token
        The bearer token. By default, `SPDSTREAM_TOKEN`.
    refresh_every
        Seconds between checks for a new snapshot.
    timeout
        Seconds to wait for the first snapshot before raising `ConnectionError`.
    """

    def __init__(self, url: str, token: str | None = None, refresh_every: float = 2.0, timeout: float = 30.0) -> None:
        if not url.startswith(("http://", "https://")):
            raise ValueError("url must start with http:// or https://")
        token = token or os.environ.get("SPDSTREAM_TOKEN")
        self._url = f"{url.rstrip('/')}/v1/policy"
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._every = positive_setting("refresh_every", refresh_every)
        self._etag: str | None = None
        self._policy: Policy
        self.last_error: Exception | None = None
        self._connect()
        try:
            self._wait_for_first(time.monotonic() + number_setting("timeout", timeout, 0))
        except BaseException:
            self._http.close()
            raise
        self._follow()

    @property
    def policy(self) -> Policy:
        return self._policy

    def sample(self, state: Any, period: int = 0) -> Decision:
        return self._policy.sample(state, period)

    def probabilities(self, state: Any, period: int = 0) -> dict[Label, float]:
        return self._policy.probabilities(state, period)

    def best(self, state: Any, period: int = 0) -> Label:
        return self._policy.best(state, period)

    def value(self, state: Any, period: int = 0) -> float:
        return self._policy.value(state, period)

    def refresh(self) -> None:
        """Fetch the snapshot now if it has changed. Raises if that fails."""
        with self._fetching:
            try:
                response = self._http.get(self._url, headers={"If-None-Match": self._etag} if self._etag else {})
            except httpx.HTTPError as error:
                raise ConnectionError(f"the policy server cannot be reached: {error}") from None
            if response.status_code in (401, 403):
                raise PermissionError("the policy server refused the token; pass token= or set SPDSTREAM_TOKEN")
            if response.status_code == 200:
                policy = Policy.from_json(response.content)
                # Behind a load balancer, a replica may be a moment behind the last one asked.
                if self._etag is None or not _is_older(policy, self._policy):
                    self._policy, self._etag = policy, response.headers.get("ETag", "")
            elif response.status_code != 304:
                cause = "has no policy yet" if response.status_code == 503 else f"answered {response.status_code}"
                raise ConnectionError(f"the policy server {cause}")

    def close(self) -> None:
        """Stop refreshing. The last policy stays usable."""
        _FOLLOWING.discard(self)
        self._closed.set()
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _connect(self) -> None:
        self._http = httpx.Client(headers=self._headers, timeout=10)
        self._fetching, self._closed = threading.Lock(), threading.Event()

    def _wait_for_first(self, deadline: float) -> None:
        while True:
            try:
                return self.refresh()
            except ConnectionError:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(0.1)

    def _follow(self) -> None:
        _FOLLOWING.add(self)
        arguments = (weakref.ref(self), self._closed, self._every)
        threading.Thread(target=_keep_fresh, args=arguments, name="spdstream-client", daemon=True).start()


def _is_older(new: Policy, held: Policy) -> bool:
    """A lower version that was made later comes from a learner that started anew."""
    return new.version < held.version and new.snapshot.created_at <= held.snapshot.created_at


def _keep_fresh(reference: weakref.ref[PolicyClient], closed: threading.Event, every: float) -> None:
    while not closed.wait(every) and (client := reference()) is not None:
        try:
            client.refresh()
            client.last_error = None
        except Exception as error:
            if client.last_error is None and not closed.is_set():
                log.warning("keeping policy version %d: %s", client.policy.version, error)
            client.last_error = error.with_traceback(None)
        del client


def _resume_after_fork() -> None:
    """Threads do not survive a fork, and web servers fork their workers."""
    for client in list(_FOLLOWING):
        client._connect()
        client._follow()


_FOLLOWING: weakref.WeakSet[PolicyClient] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_resume_after_fork)
