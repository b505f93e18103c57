"""What every HTTP caller of ours shares."""

import email.utils
import ipaddress
import socket
import time
from contextlib import suppress
from typing import Any

import httpx

LONGEST_PAUSE_SECONDS = 60.0  # a wrong Retry-After must not hide the off switch for long


def http_client(url: str, **options: Any) -> httpx.Client:
    """A client for `url`. It takes the environment's proxy, unless the address is this machine's own."""
    # Given a transport, httpx leaves out the proxies and still reads the environment's certificates.
    transport = httpx.HTTPTransport() if is_this_machine(httpx.URL(url).host) else None
    return httpx.Client(transport=transport, **options)


def is_this_machine(host: str) -> bool:
    """
    >>> [is_this_machine(host) for host in ("shop.localhost.", "127.1", "::ffff:127.0.0.1", "0.0.0.0")]
    [True, True, True, True]
    >>> [is_this_machine(host) for host in ("localhost.example", "127.example", "192.0.2.1", "2001:db8::1")]
    [False, False, False, False]
    """
    try:
        address = ipaddress.ip_address(host if ":" in host else socket.inet_aton(host))
    except (OSError, ValueError):
        return host.removesuffix(".").rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def bearer(token: str | None) -> dict[str, str]:
    """The header for a token. httpx would quote a bad one in its error, and so in the log."""
    if not (token := (token or "").strip()):
        return {}
    if not (token.isascii() and token.isprintable()):
        raise ValueError("the token must be printable ASCII")
    return {"Authorization": f"Bearer {token}"}


def asked_pause(response: httpx.Response) -> float:
    """The seconds that its Retry-After asks for, by a number or a date, or else 0."""
    text, seconds = response.headers.get("Retry-After", ""), 0.0
    if text.isdecimal():
        seconds = float(text)
    elif date := email.utils.parsedate_tz(text):
        with suppress(ValueError, OverflowError):
            seconds = email.utils.mktime_tz(date) - time.time()
    return min(max(seconds, 0.0), LONGEST_PAUSE_SECONDS)
