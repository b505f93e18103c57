"""Counts the records that clients made and never delivered, from the numbers that come with each batch."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

SILENCE_SECONDS = 30.0  # a client that holds records tries again every second, and gives each try ten
MAX_CLIENTS = 10_000


class Numbers(NamedTuple):
    """A client's count at one request. Of the `made` records, the `first` were settled by earlier requests.

    Then come `lost` that it dropped, the request's own, and those that still wait. `ended` says that it is dead.
    """

    client: str
    first: int
    lost: int
    made: int
    ended: bool = False


@dataclass(slots=True)
class _Client:
    heard_at: float = 0.0
    made: int = 0
    settled: int = 0
    given_up: int = 0  # records below this number have been settled, or counted as lost
    first: int = 0  # of the last request that was stored
    lost: int = 0

    @property
    def owed(self) -> int:
        return max(self.made - max(self.settled, self.given_up), 0)


class Numbering:
    """Tells `lose` of each loss once. Silence means a loss only to a server that is `alone` at its address.

    A replica's client may have gone on to another replica.
    """

    def __init__(
        self, lose: Callable[[int, str], None], alone: bool, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._lose, self._alone, self._clock = lose, alone, clock
        self._clients: OrderedDict[str, _Client] = OrderedDict()  # the longest silent first
        self._lock, self._found = threading.Lock(), 0

    def announced(self, numbers: Numbers) -> None:
        """Call this before storing, which may fail."""
        with self._lock:
            client = self._heard(numbers)
            if numbers.ended:
                self._give_up(client, "a client's process ended before it had sent them")

    def stored(self, numbers: Numbers, records: int) -> None:
        with self._lock:
            client = self._heard(numbers)
            if numbers.first < client.first:  # a slow request that its retry overtook
                return
            counted = client.lost if numbers.first == client.first else 0  # a retry repeats them
            dropped, end = max(numbers.lost - counted, 0), numbers.first + numbers.lost + records
            reappeared = max(min(end, client.given_up) - client.settled, 0)
            self._found += max(reappeared - dropped, 0)
            if dropped > reappeared:
                self._lose(dropped - reappeared, "a client had to drop them")
            client.first, client.lost, client.settled = numbers.first, counted + dropped, max(client.settled, end)

    def status(self) -> dict[str, int]:
        """`expected` still wait at clients. `found` were counted as lost, and then came after all."""
        with self._lock:
            expected = sum(client.owed for client in self._clients.values() if client.owed and self._awaits(client))
            return {"expected": expected, "found": self._found}

    def _heard(self, numbers: Numbers) -> _Client:
        client = self._clients[numbers.client] = self._clients.pop(numbers.client, _Client())
        client.heard_at = self._clock()
        client.made, client.settled = max(client.made, numbers.made), max(client.settled, numbers.first)
        if len(self._clients) > MAX_CLIENTS:
            self._awaits(self._clients.popitem(last=False)[1])
        return client

    def _awaits(self, client: _Client) -> bool:
        """Gives up on a client that has been silent for too long."""
        if self._clock() - client.heard_at < SILENCE_SECONDS:
            return True
        if self._alone:
            self._give_up(client, "a client fell silent before it had sent them")
        return False

    def _give_up(self, client: _Client, why: str) -> None:
        if owed := client.owed:
            client.given_up = client.made
            self._lose(owed, why)
