"""`--spark` for the commands that read logs."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from spdstream.cli import settings, wiring
from spdstream_connectors.files.opening import parts_of

log = logging.getLogger(__name__)
Given = TypeVar("Given", bound=settings.Evaluate)

_LEAST_ROWS = 1_000_000


@contextmanager
def sampled(given: Given, paths: list[str], rows: int = 0) -> Iterator[tuple[Given, list[str]]]:
    """The settings and the files to read. With a cluster, they name a sample that has at least about so many rows."""
    if not given.spark:
        yield given, paths
        return
    from spdstream.runtime.spark import check_client, session
    from spdstream_connectors.files.spark_sample import draw_sample

    check_client()
    outcomes = [part for name in given.outcomes for part in parts_of(name)]
    with tempfile.TemporaryDirectory() as folder:
        with session(given.spark) as spark:
            drawn = draw_sample(spark, paths, outcomes, wiring.fields(given), max(rows, _LEAST_ROWS), Path(folder))
        if drawn.rows < drawn.of_rows:
            log.info(
                "Spark drew %s of %s rows, and all that follows is of those", f"{drawn.rows:,}", f"{drawn.of_rows:,}"
            )
        yield given.model_copy(update={"outcomes": drawn.outcomes}), drawn.logs
