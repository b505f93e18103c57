"""Posts a client's records, numbered so that the server can count those that never come."""

import logging
import threading

import httpx

from spdstream.data.labels import printable
from spdstream.deciding.recorder import NotNow, Recorder, RefusedForGood
from spdstream.deciding.tallies import Tallies
from spdstream.runtime.calling import asked_pause

log = logging.getLogger(__name__)


class Sender(Recorder):
    """docs/clients.md describes the numbers in the query, and `web/numbering.py` reads them."""

    def __init__(self, http: httpx.Client, url: str, capacity: int, tallies: Tallies) -> None:
        super().__init__(self._post_batch, capacity)
        self._http, self._url = http, url
        self._tallies, self._tally = tallies, tallies.claim()
        self._reported, self._reporting = 0, threading.Lock()

    def add(self, record: bytes) -> None:
        self._tally.count_made()
        super().add(record)

    def report_ended_forks(self) -> None:
        """Tell the server what forked processes took with them. Raises if that fails."""
        with self._reporting:
            for tally in self._tallies.of_ended_processes():
                if tally.made > tally.settled:
                    self._post([], client=tally.name, first=tally.settled, made=tally.made, ended=True)
                    log.warning("a forked process ended with %d records unsent", tally.made - tally.settled)
                tally.release()

    def _send_reports(self, is_flush: bool) -> None:
        if self.lost > self._reported:
            self._post_batch([])
        if is_flush:
            self.report_ended_forks()

    def _post_batch(self, records: list[bytes]) -> None:
        tally, lost = self._tally, self.lost - self._reported
        self._post(records, client=tally.name, first=tally.settled, lost=lost, made=tally.made)
        tally.count_settled(lost + len(records))
        self._reported += lost

    def _post(self, records: list[bytes], **numbers: str | int) -> None:
        response = self._http.post(self._url, content=b"[%b]" % b",".join(records), params=numbers)
        if response.status_code == 200:
            return
        if response.status_code == 413 and records:
            raise RefusedForGood("one is larger than the server's max_request_bytes")
        why = f"the server answered {response.status_code}: {printable(response.text[:200])}"
        if response.status_code in (400, 422) and records:
            self._post_batch([])  # if that is refused too, the fault is not in the records, and they wait
            raise RefusedForGood(why)
        raise NotNow(why, asked_pause(response))
