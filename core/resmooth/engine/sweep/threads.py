"""Runs an ordered series of items on several threads.

Reading, decoding, encoding and writing overlap freely. Only the step that uses a block's carry
waits for the same block's previous item, so the result never depends on the number of threads.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

T = TypeVar("T")
Turn = AbstractContextManager[None]


class _Abandoned(Exception):
    """An earlier item failed, so the carry that this one waits for will never be right."""


def take_turns(
    items: Iterable[tuple[Hashable, T]], work: Callable[[T, Turn], None], threads: int
) -> None:
    """Call `work(item, turn)` for each (lane, item). Turns in a lane are taken in order."""
    if threads == 1:
        for _, item in items:
            work(item, nullcontext())
        return
    pending, lock = enumerate(items), threading.Lock()
    latest: dict[Hashable, threading.Event] = {}
    failures: dict[int, BaseException] = {}

    @contextmanager
    def turn(previous: threading.Event | None, own: threading.Event) -> Iterator[None]:
        if previous:
            previous.wait()
        if failures:
            raise _Abandoned
        yield
        own.set()

    def drain() -> None:
        while not failures:
            # Items are handed out in order, so the one waited for has always started.
            with lock:
                if (taken := next(pending, None)) is None:
                    return
                number, (lane, item) = taken
                previous, own = latest.get(lane), threading.Event()
                latest[lane] = own
            try:
                work(item, turn(previous, own))
            except _Abandoned:
                pass
            except BaseException as error:
                failures[number] = error
            finally:
                own.set()

    helpers = [threading.Thread(target=drain, name="resmooth") for _ in range(threads)]
    try:
        for helper in helpers:
            helper.start()
        for helper in helpers:
            helper.join()
    except BaseException as interruption:
        failures[-1] = interruption
        for helper in helpers:
            if helper.ident:
                helper.join()
    if failures:
        raise failures[min(failures)]
