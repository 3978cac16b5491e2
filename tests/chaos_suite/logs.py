"""The test's own logs and totals, and a limit on the size of every log."""

import collections
import os
import shutil
import threading
import time
from pathlib import Path

LOG_LIMIT = 4 << 20


class Log:
    """Each line has the time of day, as in the daemons' logs, and the seconds into the run."""

    def __init__(self, path: Path, echo: bool) -> None:
        self._path = path
        self._echo = echo
        self._start = time.monotonic()
        self._lock = threading.Lock()

    def write(self, text: str) -> None:
        now = time.time()
        line = (f"{time.strftime('%H:%M:%S', time.localtime(now))}.{int(now % 1 * 1000):03} "
                f"{time.monotonic() - self._start:7.2f}  {text}")
        with self._lock, self._path.open("a") as file:
            print(line, file=file)
            if self._echo:
                print(line, flush=True)


class Tally:
    """How often each thing has happened."""

    def __init__(self) -> None:
        self._counts: collections.Counter[str] = collections.Counter()
        self._lock = threading.Lock()

    def add(self, *names: str) -> None:
        with self._lock:
            self._counts.update(names)

    def read(self) -> collections.Counter[str]:
        with self._lock:
            return self._counts.copy()


def rotate(log: Path) -> None:
    """Keeps one older part. The writer must have opened the file for appending."""
    if log.stat().st_size > LOG_LIMIT:
        shutil.copyfile(log, f"{log}.1")
        os.truncate(log, 0)
