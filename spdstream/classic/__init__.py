"""The paper's two algorithms, as printed. docs/classic.md says when they are the right choice."""

from spdstream.classic.learners import DiscountedSPD, FiniteHorizonSPD

__all__ = ["DiscountedSPD", "FiniteHorizonSPD"]
