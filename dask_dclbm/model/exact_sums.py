"""Sums that do not depend on the order of their terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ExactSum:
    """A float64 sum with its rounding error, so that any cluster adds up to the same bits."""

    rounded: np.ndarray
    error: np.ndarray | float = 0.0

    def __add__(self, other: ExactSum) -> ExactSum:
        # Knuth's two-sum.
        rounded = self.rounded + other.rounded
        taken = rounded - self.rounded
        lost = (self.rounded - (rounded - taken)) + (other.rounded - taken)
        return ExactSum(rounded, self.error + other.error + lost)

    @property
    def value(self) -> np.ndarray:
        return self.rounded + self.error
