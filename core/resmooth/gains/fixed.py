"""The paper's gain: g_t = gamma for each cycle, or exp(-(time_{t+1} - time_t) / tau)."""

from typing import ClassVar

from resmooth.gains.pointwise import PointwiseGain
from resmooth.gains.protocol import Array, Batch, MethodOptions
from resmooth.options.base import option
from resmooth.options.decay import Decay


class Fixed(PointwiseGain):
    class Options(MethodOptions):
        """A decay that you state"""

        gamma: Decay | None = option(
            "G", "Decay per cycle, in [0, 1): 0.7, thetao=0.7,so=0.8, depth:value pairs, or a field"
        )
        tau: Decay | None = option("DURATION", "Decay time, such as 3d, in the same forms")

    name = None
    decays: ClassVar = {"gamma": "gamma", "tau": "tau"}
    steps_within_cycles = True

    def describe_decay(self, number: int) -> str | None:
        decay = self.variables[number].decay
        return decay.description if decay else None

    def gains(self, batch: Batch) -> Array:
        assert batch.decay is not None
        return batch.decay.over(batch.cycles_to_next, batch.ticks_to_next)
