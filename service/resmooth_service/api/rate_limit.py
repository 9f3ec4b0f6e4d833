"""A token bucket for each caller. It is used from the event loop alone, so it needs no lock."""

import time
from collections import OrderedDict

from resmooth_service.api.problems import Problem

_BURST_SECONDS = 2
_MOST_CALLERS = 100_000


class RateLimit:
    def __init__(self, per_second: int) -> None:
        self.rate, self.burst = per_second, per_second * _BURST_SECONDS
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def charge(self, caller: str) -> None:
        now = time.monotonic()
        level, then = self._buckets.pop(caller, (self.burst, now))
        level = min(self.burst, level + (now - then) * self.rate)
        self._buckets[caller] = (level - 1 if level >= 1 else level, now)
        if len(self._buckets) > _MOST_CALLERS:
            self._buckets.popitem(last=False)
        if level < 1:
            detail = (
                f"The limit is {self.rate} requests a second. Wait a moment and ask less often."
            )
            raise Problem(429, "too-many-requests", detail, {"Retry-After": "1"})
