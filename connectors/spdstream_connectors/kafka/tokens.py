"""Tokens for SASL OAUTHBEARER. The client asks again whenever it connects, and before a session ends."""

import math
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus

import httpx
from kafka.net.sasl.oauth import AbstractTokenProvider

from spdstream.runtime.calling import http_client

_RENEWED_AFTER = 0.5  # of a token's life, so that a session that begins with it is not too short
# The errors of RFC 6749, section 5.2. Any other text of an issuer might repeat the secret.
_ERRORS = ("invalid_request", "invalid_client", "invalid_grant", "unauthorized_client", "invalid_scope")


class _Provider(AbstractTokenProvider):
    """`extensions` go to the broker beside the token, as in RFC 7628, section 3.1."""

    def __init__(self, extensions: Mapping[str, str] | None) -> None:
        self._extensions = dict(extensions or {})

    def extensions(self) -> dict[str, str]:
        return self._extensions


class TokenFile(_Provider):
    """A file that something else keeps current, as Kubernetes does for a service account."""

    def __init__(self, path: Path, extensions: Mapping[str, str] | None = None) -> None:
        super().__init__(extensions)
        self._path = path
        self.token()

    def token(self) -> str:
        return self._path.read_text().strip()


class ClientCredentials(_Provider):
    """OAuth 2.0's client credentials grant: RFC 6749, section 4.4."""

    def __init__(
        self, url: str, client: str, secret: str, scope: str | None, extensions: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(extensions)
        self._url, self._lock = url, threading.Lock()
        # Section 2.3.1 has both form-encoded. Kafka's Java client sends them raw, and some issuers take only that.
        self._logins = list(dict.fromkeys([(quote_plus(client), quote_plus(secret)), (client, secret)]))
        self._form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._token, self._renew_at = "", -math.inf
        self.trouble: str | None = None

    def token(self) -> str:
        with self._lock:
            if time.time() >= self._renew_at:
                try:
                    answer = self._ask()
                    self._token, self.trouble = answer["access_token"], None
                    self._renew_at = time.time() + _RENEWED_AFTER * float(answer.get("expires_in") or 60)
                except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
                    # The old token may be good for a while yet.
                    self.trouble = f"--kafka-token-url gave no token ({_cause(error)})"
                    self._renew_at = time.time() + 1
            return self._token

    def _ask(self) -> Any:
        with http_client(self._url, timeout=4) as http:
            for login in self._logins:
                response = http.post(self._url, data=self._form, auth=login)
                if response.status_code not in (400, 401, 403):
                    break
        if response.is_success:
            self._logins.sort(key=lambda other: other != login)
        return response.raise_for_status().json()


def _cause(error: Exception) -> str:
    if not isinstance(error, httpx.HTTPStatusError):
        return type(error).__name__
    with suppress(ValueError, LookupError, TypeError):
        if (code := error.response.json()["error"]) in _ERRORS:
            return f"{error.response.status_code} {code}"
    return str(error.response.status_code)
