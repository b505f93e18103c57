"""Answers an unexpected error with its reason."""

import logging
import traceback
from pathlib import Path

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from spdstream.data.labels import printable
from spdstream.service.anonymous import WITHHELD, cause_of
from spdstream.web.bodies import answer
from spdstream.web.guard import may_read_ledger, route_of

log = logging.getLogger(__name__)


class Failures:
    """An error that reached the server would be logged with its message, which may quote a customer's record."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_begun = False

        async def noting(message: Message) -> None:
            nonlocal has_begun
            has_begun = True
            await send(message)

        try:
            await self._app(scope, receive, noting)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            log.error(
                "%s failed with %s, at %s:%s", route_of(scope), cause_of(error), Path(last.filename).name, last.lineno
            )
            if has_begun:  # only a broken connection can still tell the caller
                raise RuntimeError("the answer was cut short") from None
            await answer({"detail": _reason(error, scope)}, 500)(scope, receive, send)


def _reason(error: Exception, scope: Scope) -> str:
    if not may_read_ledger(scope):
        return f"the server failed with {cause_of(error)}; {WITHHELD}"
    return printable(f"the server failed with {type(error).__name__}: {error}".removesuffix(": "))
