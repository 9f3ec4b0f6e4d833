"""SI_t = g_t (SI_{t+1} + I_{t+1}), over all later cycles or only the next few."""

import copy
from typing import Self

import numpy as np

from resmooth import kernels
from resmooth.gains.protocol import Array
from resmooth.kernels.portable import add


class LagWindow:
    """Sums only the next `lag` cycles, at a cost per step that does not grow with the lag.

    Subtracting the term that leaves the window would leave its rounding error behind. Instead
    the window has two parts. Cycles join `near`, which has one running sum. When the oldest must
    leave, `near` turns into `far`: the partial sums of its terms, from which one is dropped.
    """

    def __init__(self, shape: tuple[int, ...], lag: int) -> None:
        self.lag = lag
        self.near: list[tuple[Array, Array]] = []  # an increment, and the decay to reach it
        self.near_sum: Array = np.zeros(shape)
        self.far: list[Array] = []
        self.to_far: Array = np.ones(())
        self.to_near: Array = np.ones(())

    def copy(self) -> Self:
        twin = copy.copy(self)  # The arrays are replaced, never changed, so they can be shared.
        twin.near, twin.far = list(self.near), list(self.far)
        return twin

    def advance(
        self, increments: Array, gains: Array, is_cycle: Array, absent: Array | None = None
    ) -> Array:
        corrections = np.empty(increments.shape)
        for t in reversed(range(len(increments))):
            for _ in range(0 if absent is None else min(absent[t], self.lag)):
                self._join(np.zeros(()))  # A cycle that is absent still takes its place.
            self.near_sum = self.near_sum * gains[t]
            self.to_far = self.to_far * gains[t]
            self.to_near = self.to_near * gains[t]
            corrections[t] = self.near_sum
            if self.far:
                corrections[t] += self.to_far * self.far[-1]
            if is_cycle[t]:
                self._join(np.array(increments[t]))
        return corrections

    def _join(self, increment: Array) -> None:
        self.near.append((increment, self.to_near))
        self.near_sum = self.near_sum + increment
        self.to_near = np.ones(())
        if len(self.near) + len(self.far) <= self.lag:
            return
        if not self.far:
            total, weight = np.zeros(self.near_sum.shape), np.ones(())
            while self.near:
                term, onward = self.near.pop()
                total, weight = total + weight * term, weight * onward
                self.far.append(total)
            self.near_sum, self.to_far = np.zeros(total.shape), np.ones(())
        self.far.pop()


Carry = Array | LagWindow
"""SI + I of the earliest step seen so far, in float64."""


def empty_carry(shape: tuple[int, ...], lag: int | None) -> Carry:
    return np.zeros(shape) if lag is None else LagWindow(shape, lag)


def recur(
    carry: Carry,
    increments: Array,
    gains: Array,
    is_cycle: Array,
    analysis: Array | None = None,
    absent: Array | None = None,
) -> tuple[Array, float]:
    """SI for the steps before those seen, added to the analysis if given; and the largest |SI|."""
    if isinstance(carry, LagWindow):
        return add(analysis, carry.advance(increments, gains, is_cycle, absent))
    return kernels.sweep(analysis, increments, gains, carry)
