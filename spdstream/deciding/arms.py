"""Which arm of the experiment a unit is in. docs/deciding.md gives the hash, with test vectors."""

from hashlib import sha256
from typing import Literal

from spdstream.policy.snapshot import Rollout

Arm = Literal["control", "learned", "explorer"]
ARMS: tuple[Arm, ...] = ("control", "learned", "explorer")


def point_of(salt: str, text: str) -> float:
    """A number from 0 to 1 that is the same in every process and language.

    >>> round(point_of("spdstream", "42"), 6)
    0.277172
    """
    return (int.from_bytes(sha256(f"{salt}:{text}".encode()).digest()[:8]) >> 11) / 2**53


def arm_at(point: float, rollout: Rollout) -> Arm:
    """The learned arm grows from 0 and the explorers' from 1, so that raising a share moves nobody back."""
    return "explorer" if point >= 1 - rollout.explorers else "learned" if point < rollout.learned else "control"
