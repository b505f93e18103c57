"""Secrets and limits."""

from pydantic import SecretStr

from spdstream.cli import settings
from spdstream.data.limits import Limits


def secret(value: SecretStr | None) -> str | None:
    return value.get_secret_value() if value else None


def token(given: settings.TokenSettings) -> str | None:
    text = secret(given.token)
    if text and not (text.isascii() and text.isprintable() and text == text.strip()):
        raise ValueError("the token must be printable ASCII, without spaces at its ends")
    return text


def limits(given: settings.LimitSettings) -> Limits:
    return Limits(**{name: getattr(given, name) for name in settings.LimitSettings.model_fields})
