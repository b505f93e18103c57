"""Limits on how often one unit may get some actions."""

import re
from collections.abc import Sequence

from spdstream.data.labels import Label, label_key, label_text
from spdstream.data.limits import quoted
from spdstream.policy.snapshot import Cap

MOST = 100  # actions in a cap's span
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_FORM = re.compile(r"(.+)= *([0-9]{1,9}) */ *([0-9]*\.?[0-9]*) *([smhdw])", re.DOTALL)


def cap_of(text: str, part_names: Sequence[str] = ()) -> Cap:
    """
    >>> cap_of("mail, channel:push=2/7d", ["channel", "offer"])
    Cap(name='mail, channel:push=2/7d', most=2, seconds=604800.0, actions=('mail',), parts=((0, 'push'),))
    """
    found = _FORM.fullmatch(text := text.strip())
    if not found or not float(found[3].rstrip(".") or 1) or not all(names := [n.strip() for n in found[1].split(",")]):
        raise ValueError(f"--cap must be ACTION,ACTION=COUNT/SPAN, such as mail,push=2/7d; got {quoted(text)}")
    if int(found[2]) > MOST:
        raise ValueError(f"--cap allows at most {MOST} in a span; got {quoted(text)}")
    actions, parts = [], []
    for name in names:
        part, colon, value = map(str.strip, name.partition(":"))
        if colon and part in part_names:
            parts.append((part_names.index(part), label_text(label_key(value))))
        elif colon and part_names:
            raise ValueError(f"--cap names the part {quoted(part)}, which is not among --action-parts")
        else:
            actions.append(label_text(label_key(name)))
    return Cap(text, int(found[2]), float(found[3].rstrip(".") or 1) * _SECONDS[found[4]], tuple(actions), tuple(parts))


def binds(cap: Cap, action: Label) -> bool:
    """A plain name also means every action that has it as a part."""
    key = label_key(action)
    texts = list(map(str, key)) if isinstance(key, tuple) else [str(key)]
    return any(text in cap.actions or (place, text) in cap.parts for place, text in enumerate(texts))


def is_spent(cap: Cap, times: Sequence[float], now: float) -> bool:
    """Whether one more action `now` would pass the cap, beside those at these times, which may be later ones."""
    near = sorted([now, *(time for time in times if abs(time - now) < cap.seconds)])
    return any(
        last - first < cap.seconds and first <= now <= last for first, last in zip(near, near[cap.most :], strict=False)
    )
