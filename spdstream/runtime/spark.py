"""A session on a Spark Connect server, whose calls give up when the cluster is away or does no work."""

import logging
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from spdstream.runtime.background import Stopped
from spdstream.runtime.calling import is_this_machine

Result = TypeVar("Result")

STALL_SECONDS = 120.0
_CLOSING_SECONDS = 2.0
_SETTINGS = {"spark.sql.session.timeZone": "UTC", "spark.sql.legacy.parquet.nanosAsLong": "true"}


class SparkFailed(ValueError):
    """The cluster is away, or could not run a query."""


def check_client() -> None:
    if find_spec("pyspark") is None:
        cure = "in a clone of spdstream, run pip install -c constraints.txt '.[spark]'"
        raise ValueError(f"--spark needs Spark's client: {cure}")


class Session:
    """`spark` is pyspark's own session. Whatever reaches the server must go through `call`."""

    def __init__(self, url: str, stopped: threading.Event) -> None:
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")  # no data goes through pandas
        from pyspark.sql.connect.client import DefaultChannelBuilder
        from pyspark.sql.connect.client.retries import DefaultPolicy
        from pyspark.sql.connect.session import SparkSession

        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):  # they print what is raised anyway
            logging.getLogger(name).disabled = True
        self._address, self._stopped = url.partition("/;")[0], stopped  # what follows may hold a token
        self._worked_at = time.monotonic()
        channel = DefaultChannelBuilder(url)
        if is_this_machine(channel.host.strip("[]")):
            channel.setChannelOption("grpc.enable_http_proxy", 0)
        self.spark: Any = SparkSession(channel)
        # By default the client retries for over ten minutes.
        self.spark.client.set_retry_policies([DefaultPolicy(max_retries=2)])
        self.spark.clearProgressHandlers()
        self.spark.registerProgressHandler(self._hear_progress)

    def call(self, work: Callable[[], Result]) -> Result:
        """A cluster without workers accepts a query and never ends it, so this waits only while tasks are running."""
        future, self._worked_at = _in_background(work), time.monotonic()
        while not wait([future], 0.1).done:
            if self._stopped.is_set():
                raise Stopped
            if time.monotonic() > self._worked_at + STALL_SECONDS:
                raise SparkFailed(f"Spark at {self._address} has run no task for {STALL_SECONDS:.0f} seconds")
        try:
            return future.result()
        except Exception as error:
            raise SparkFailed(f"Spark at {self._address} {_cause(error)}") from error

    def parquet(self, files: Sequence[Path], schema: Any = None) -> Any:
        """A data frame. Without a `schema`, it has the columns of all the files."""
        # Hadoop takes every path for a pattern.
        paths = ["file:" + re.sub(r"([][{}*?\\])", r"\\\1", str(file.resolve())) for file in files]
        reader = self.spark.read.option("mergeSchema", "true") if schema is None else self.spark.read.schema(schema)
        return reader.parquet(*paths)

    def tables(self, frame: Any) -> Iterator[pa.Table]:
        """As `toLocalIterator` fetches them, but left as columns. There is always one, even if it is empty."""
        client = self.spark.client
        answers = client.to_table_as_iterator(self.call(lambda: frame._plan.to_proto(client)), {})
        while (answer := self.call(lambda: next(answers, None))) is not None:
            if isinstance(answer, pa.Table):
                yield answer

    def close(self) -> None:
        def release() -> None:
            with suppress(Exception):  # the server is away, and the session with it
                self.spark.client.release_session()
            self.spark.client.close()

        wait([_in_background(release)], _CLOSING_SECONDS)

    def _hear_progress(self, inflight_tasks: int, **_: Any) -> None:
        if inflight_tasks:
            self._worked_at = time.monotonic()


@contextmanager
def session(url: str, stopped: threading.Event | None = None) -> Iterator[Session]:
    own = Session(url, stopped or threading.Event())
    try:
        own.call(lambda: own.spark.conf._set_all(_SETTINGS, silent=False))
        yield own
    finally:
        own.close()


def _in_background(work: Callable[[], Result]) -> Future[Result]:
    """On a thread that cannot keep the process from ending."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="spdstream-spark", daemon=True).start()
    return future


def _cause(error: Exception) -> str:
    text = str(error)
    if "RETRIES_EXCEEDED" in text or "UNAVAILABLE" in text:
        return "cannot be reached"
    if "PATH_NOT_FOUND" in text or "FILE_NOT_EXIST" in text:
        return "does not see the files: its server and every worker need them under the same path"
    return f"failed: {text.strip().partition(chr(10))[0][:300] or type(error).__name__}"
