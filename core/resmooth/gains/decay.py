"""A decay, and the factor that it gives between each step and the next."""

from dataclasses import dataclass

import numpy as np

from resmooth.options.decay import Kind


@dataclass(frozen=True, eq=False)
class DecayRule:
    kind: Kind
    description: str
    values: np.ndarray | None
    """Broadcast over time and the grid; None for a field not yet read. Tau is in ticks."""

    def allows(self, values: np.ndarray) -> np.ndarray:
        top = {"gamma": values < 1, "rho": values <= 1, "tau": values < np.inf}[self.kind]
        return (values >= 0) & top

    def over(self, cycles: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """gamma ** cycles, or exp(-ticks / tau). A step may be a part of a cycle, or several."""
        assert self.values is not None
        factors, down_time = self.values, (-1, *[1] * (self.values.ndim - 1))
        if self.kind == "tau":
            with np.errstate(divide="ignore", over="ignore"):
                factors = np.exp(-ticks.reshape(down_time) / self.values)
        elif not (cycles == 1).all():
            factors = self.values ** cycles.reshape(down_time)
        return np.broadcast_to(factors, (len(cycles), *factors.shape[1:]))
