"""The texts that a tree's fields held in the log, by which its users can tell a value that it has never seen."""

from typing import Any

import numpy as np

from spdstream.data.frame import TEXT
from spdstream.learners.features.distil.structure import Splits
from spdstream.learners.features.encode.dataset import Dataset

_MOST_TEXTS = 200
_LEAST_UNITS = 3  # a snapshot must not name what only one has had
_LEAST_COVERED = 0.98


def known_texts(splits: Splits, log: Dataset) -> dict[str, Any]:
    """For a snapshot's `learner`. A field is left out if too many of its rows hold rare texts."""
    owners = np.unique(np.where(log.owner, log.owner, np.arange(len(log))), return_inverse=True)[1]
    found = {}
    for field in dict.fromkeys(split.field for split in splits):
        column = log.state.column(field)
        codes, places, rows = np.unique(column[column >= TEXT], return_inverse=True, return_counts=True)
        units = np.bincount(np.unique(places * len(log) + owners[column >= TEXT]) // len(log), minlength=len(codes))
        common = np.argsort(-rows, kind="stable")[:_MOST_TEXTS]
        common = common[units[common] >= _LEAST_UNITS]
        if len(common) and rows[common].sum() >= _LEAST_COVERED * rows.sum():
            found[field] = sorted(log.state.texts[code] for code in codes[common].tolist())
    return {"texts": found} if found else {}
