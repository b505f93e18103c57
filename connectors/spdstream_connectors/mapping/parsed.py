"""What the decoder hands to the mapper."""

from collections import Counter
from dataclasses import dataclass, field

from spdstream.data.columns import Problems
from spdstream_connectors.mapping.own_records import OwnTable
from spdstream_connectors.mapping.roles import Table


@dataclass(frozen=True)
class Parsed:
    """Records as tables, one for each shape. `own` are those that `decide` and `outcome` wrote.

    With `are_outcomes`, the others come from a log of outcomes, which has field names of its own.
    """

    tables: list[Table]
    problems: Problems
    skipped: Counter[str] = field(default_factory=Counter)
    own: list[OwnTable] = field(default_factory=list)
    are_outcomes: bool = False
