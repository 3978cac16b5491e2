"""The run's threads. The first to fail ends them all."""

import threading
import time
from collections.abc import Callable

from .errors import Violation

# Seconds to wait for what must happen. It only ends a run that is stuck, so it is generous.
PATIENCE = 60


class Stopped(Exception):
    """Unwinds a thread once the run is over."""


class Threads:
    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self._lock = threading.Lock()
        self._stopped = threading.Event()

    def start(self, task: Callable[[], object]) -> threading.Thread:
        thread = threading.Thread(target=self.call, args=[task], daemon=True)
        thread.start()
        return thread

    def call(self, task: Callable[[], object]) -> None:
        try:
            task()
        except BaseException as error:
            self.stop(error)

    def stop(self, failure: BaseException | None = None) -> None:
        """Only the first call counts, as later errors follow from it."""
        with self._lock:
            if not self._stopped.is_set():
                self.failure = failure
                self._stopped.set()

    def sleep(self, seconds: float) -> None:
        if self._stopped.wait(seconds):
            raise Stopped

    def join(self, thread: threading.Thread) -> None:
        while thread.is_alive():
            self.sleep(0.02)
        self.sleep(0)

    def wait_for(self, lacking: Callable[[], str]) -> None:
        """Waits until `lacking`, which says what is still amiss, returns an empty string."""
        deadline = time.monotonic() + PATIENCE
        while problem := lacking():
            if time.monotonic() > deadline:
                raise Violation(f"after {PATIENCE} s, {problem}")
            self.sleep(0.05)
