"""Whether the rows that were left out fall on some actions more than on others."""

from collections import Counter

import numpy as np
from scipy.special import bdtrc

from spdstream.data.labels import Label, label_text
from spdstream.data.limits import quoted

MOST_LOST = 0.02
_BY_CHANCE = 0.001


def uneven_loss(rows: Counter[Label], lost: Counter[Label]) -> str | None:
    """In words, if an action has more than its share of the rows that were `lost`, or of those that were kept.

    >>> uneven_loss(Counter(a=100, b=100), Counter(a=70, b=10))
    "70% of the rows with the action 'a', and 10% of those with 'b'"
    """
    if len(rows) < 2 or not lost.total():
        return None
    actions = list(rows)
    sizes, gone = (np.array([counts[action] for action in actions]) for counts in (rows, lost))
    with_more = [bdtrc(part - 1, part.sum(), sizes / sizes.sum()) for part in (gone, sizes - gone)]
    if np.min(with_more) * len(actions) > _BY_CHANCE:
        return None
    surplus = gone - sizes * gone.sum() / sizes.sum()
    (most, first), (least, second) = (
        (f"{100 * gone[place] / sizes[place]:.{0 if gone[place] * 50 > sizes[place] else 2}f}%", actions[place])
        for place in (surplus.argmax(), surplus.argmin())
    )
    first, second = (quoted(label_text(action)) for action in (first, second))
    return f"{most} of the rows with the action {first}, and {least} of those with {second}"
