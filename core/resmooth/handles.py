"""Keeps a bounded number of files open for several threads."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar


class Closable(Protocol):
    def close(self) -> None: ...


K = TypeVar("K", bound=Hashable)
H = TypeVar("H", bound=Closable)


@dataclass
class _Slot(Generic[H]):
    handle: H | None = None
    users: int = 0
    opening: threading.Lock = field(default_factory=threading.Lock)


class HandlePool(Generic[K, H]):
    """Opens on first use, and past `capacity` closes what has been idle for longest."""

    def __init__(self, opener: Callable[[K], H], capacity: int) -> None:
        self.opener, self.capacity = opener, capacity
        self._slots: OrderedDict[K, _Slot[H]] = OrderedDict()
        self._lock = threading.Lock()

    @contextmanager
    def use(self, key: K) -> Iterator[H]:
        with self._lock:
            slot = self._slots.get(key) or self._slots.setdefault(key, _Slot())
            self._slots.move_to_end(key)
            slot.users += 1
            if len(self._slots) > self.capacity:
                idle = next((old for old, one in self._slots.items() if not one.users), None)
                # Closed under the lock, so that nobody reopens a file that is still being flushed.
                if idle is not None and (handle := self._slots.pop(idle).handle) is not None:
                    handle.close()
        try:
            with slot.opening:
                if slot.handle is None:
                    slot.handle = self.opener(key)
            yield slot.handle
        finally:
            with self._lock:
                slot.users -= 1

    def close(self) -> None:
        with ExitStack() as closing:
            while self._slots:
                if (handle := self._slots.popitem()[1].handle) is not None:
                    closing.callback(handle.close)
