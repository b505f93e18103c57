"""Joins a file's outcomes to units whose ids they spell in another case or with spaces. It is for whole logs only."""

import numpy as np
import pyarrow as pa

from spdstream.data.keys import keys_of_texts
from spdstream.forecast.identity import folded
from spdstream.service.protocols import Events


class Spellings:
    """Case is taken to mean nothing, unless two of the decisions' own ids differ only by it."""

    def __init__(self) -> None:
        self._parts = [np.zeros((2, 0), np.int64)]  # the keys of the folded ids, and of the ids as they are
        self.joined = 0

    def of_decisions(self, events: Events) -> None:
        if "unit" in events.columns:
            keys, first = np.unique(events.columns["unit_key"].to_numpy(), return_index=True)
            self._parts.append(np.array([_folded_keys(events.columns["unit"].take(first)), keys]))

    def of_outcomes(self, events: Events) -> Events:
        """With the keys of the decisions' own spellings."""
        if len(self._parts) > 1:
            self._parts = [np.unique(np.hstack(self._parts), axis=1)]
        plain, exact = self._parts[0]
        if not len(plain) or (np.diff(plain) == 0).any():
            return events
        own, wanted = events.columns["unit_key"].to_numpy(), _folded_keys(events.columns["unit"])
        places = np.searchsorted(plain, wanted).clip(max=len(plain) - 1)
        keys = np.where(plain[places] == wanted, exact[places], own)
        self.joined += int(np.count_nonzero(keys != own))
        return events._replace(columns=events.columns | {"unit_key": pa.array(keys)})


def _folded_keys(ids: pa.Array) -> np.ndarray:
    return keys_of_texts([folded(unit or "") for unit in ids.to_pylist()])
