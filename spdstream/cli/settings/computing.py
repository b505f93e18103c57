"""Where the heavy work runs."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from spdstream.cli.settings.base import Settings, setting


def _spark_url(value: Any) -> Any:
    if value is not None and not re.fullmatch(r"sc://[^/\s]+(/(;\S*)?)?", str(value)):
        raise ValueError("must be a Spark Connect address, such as sc://spark:15002")
    return value


class ComputingSettings(Settings):
    threads: int | None = setting(
        None, "The most cores for a fit on raw fields; by default all that there are, up to 8.", ge=1, le=256
    )
    spark: Annotated[str | None, BeforeValidator(_spark_url)] = setting(
        None, "A Spark Connect server, as sc://HOST:PORT, that sees the same ledger or Parquet files."
    )
