"""Fails the run if a program ends that no fault has ended."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

from .errors import Violation
from .lab import Lab


def is_alive(pid: int) -> bool:
    """A zombie holds its sockets until its last thread has gone."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
    except OSError:
        return False
    return fields[0] != "Z" or int(fields[17]) > 1


class Processes:
    """All that have a pid file in the lab's folder."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._excused: set[Path] = set()
        self._lock = threading.Lock()

    def daemon_pid(self, host: str) -> int:
        return self._living_pid(self._daemon_file(host))

    @contextlib.contextmanager
    def ending(self, host: str) -> Iterator[int]:
        """Gives the pid of the host's daemon, which may be gone until the block is left."""
        file = self._daemon_file(host)
        with self._lock:
            pid = self._living_pid(file)
            self._excused.add(file)
        yield pid
        with self._lock:
            self._excused.remove(file)

    @contextlib.contextmanager
    def replacing(self, program: str) -> Iterator[None]:
        """That program may be gone on every host until the block is left."""
        files = set(self._lab.folder.glob(f"*/{program}.pid"))
        with self._lock:
            self._excused |= files
        yield
        with self._lock:
            self._excused -= files

    def check(self) -> None:
        with self._lock:
            for file in set(self._lab.folder.glob("*/*.pid")) - self._excused:
                self._living_pid(file)

    def _daemon_file(self, host: str) -> Path:
        return self._lab.folder / host / f"{host.rstrip('0123456789')}.pid"

    @staticmethod
    def _living_pid(file: Path) -> int:
        pid = int(file.read_text().split()[0])
        if not is_alive(pid):
            last = file.with_suffix(".log").read_text(errors="replace").splitlines()[-1:]
            raise Violation(f"{file.stem} on {file.parent.name} ended by itself: {''.join(last)}")
        return pid
