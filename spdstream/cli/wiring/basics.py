"""Secrets and limits."""

from pydantic import SecretStr

from spdstream.cli import settings
from spdstream.data.limits import Limits
from spdstream.web.tokens import Tokens


def secret(value: SecretStr | None) -> str | None:
    return value.get_secret_value() if value else None


def token(given: settings.TokenSettings) -> str | None:
    return _bearer(given.token, "the token")


def tokens(given: settings.Run | settings.Serve) -> Tokens:
    found = Tokens(token(given), _bearer(given.client_token, "the client token"))
    if found.client and found.client == found.operator:
        raise ValueError(
            "SPDSTREAM_CLIENT_TOKEN must differ from SPDSTREAM_TOKEN, or every application could export and erase"
        )
    if found.client and not found.operator and isinstance(given, settings.Run):
        raise ValueError(
            "a learner with SPDSTREAM_CLIENT_TOKEN needs SPDSTREAM_TOKEN too, or no one could switch the rollout off"
        )
    return found


def _bearer(value: SecretStr | None, name: str) -> str | None:
    text = secret(value)
    if text and not (text.isascii() and text.isprintable() and text == text.strip()):
        raise ValueError(f"{name} must be printable ASCII, without spaces at its ends")
    return text


def limits(given: settings.LimitSettings) -> Limits:
    return Limits(**{name: getattr(given, name) for name in settings.LimitSettings.model_fields})
