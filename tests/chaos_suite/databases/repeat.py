"""Work that goes on beside a block."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from ..threads import Threads


@contextlib.contextmanager
def repeating(threads: Threads, task: Callable[[], object]) -> Iterator[None]:
    """Runs the task at least once, and until the block is left. Its last run is waited for."""
    over = threading.Event()

    def repeat() -> None:
        task()
        while not over.is_set():
            threads.sleep(0.001)
            task()

    thread = threads.start(repeat)
    try:
        yield
    finally:
        over.set()
    threads.join(thread)
