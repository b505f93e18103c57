"""Asks a running learner."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx

from spdstream.cli import settings, wiring
from spdstream.data.labels import printable
from spdstream.runtime.calling import bearer, http_client

_UNANSWERED = (httpx.ConnectError, httpx.ConnectTimeout, httpx.UnsupportedProtocol, httpx.InvalidURL)


def ask(given: settings.Remote, method: str, route: str, body: Any = None) -> dict[str, Any]:
    with _answer(given, method, route, json=body, timeout=150) as response:
        if (answer := _json_of(response)) is None:
            raise ValueError(f"{given.url} is not a learner; set --url")
        return answer


def download(given: settings.Remote, route: str, query: dict[str, Any]) -> Iterator[bytes]:
    with _answer(given, "GET", route, params=query, timeout=httpx.Timeout(30, read=None)) as response:
        yield from response.iter_bytes()


@contextmanager
def _answer(given: settings.Remote, method: str, route: str, **request: Any) -> Iterator[httpx.Response]:
    url, headers = given.url.rstrip("/") + route, bearer(wiring.token(given))
    response = None
    try:
        with http_client(url, headers=headers) as http, http.stream(method, url, **request) as response:
            if not response.is_success:
                raise ValueError(_reason(response, given))
            yield response
    except _UNANSWERED as error:
        raise ValueError(f"no learner answers at {given.url} ({error}); set --url") from None
    except httpx.TimeoutException:
        raise ValueError(f"{given.url} did not answer in time, and may still be at work") from None
    except httpx.HTTPError as error:
        what = "gave no answer" if response is None else "cut its answer short"
        raise ValueError(f"{given.url} {what} ({printable(str(error))}); its log may say why") from None


def _reason(response: httpx.Response, given: settings.Remote) -> str:
    detail = (_json_of(response) or {}).get("detail")
    if response.status_code == 404 and detail in (None, "Not Found"):
        return f"{given.url} is not a learner; set --url"
    if detail is not None:
        return str(detail)
    text = " ".join(response.text.split())[:300] or response.reason_phrase
    return f"{given.url} answered {response.status_code}: {printable(text)}"


def _json_of(response: httpx.Response) -> dict[str, Any] | None:
    response.read()
    try:
        found = response.json()
    except ValueError:
        return None
    return found if isinstance(found, dict) else None
