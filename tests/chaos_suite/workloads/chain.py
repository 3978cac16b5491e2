"""A causal chain of numbered writes, and its audit.

Write n + 1 is sent only after write n was confirmed. A write whose fate is unknown is sent again,
perhaps to another server, so copies of it may or may not be anywhere. But the server that
confirmed it has it for sure, and the audit asks only about that one.
"""

import array
import bisect
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from ..context import Context
from ..errors import SetupError, Violation, require
from ..lab import SLBS
from ..snapshot import Snapshot

REMEMBERED = 1 << 18  # Writes. Minutes of them, which is longer than an audit can lag.
CUT_PRECISION = 0.01  # Seconds.


class Server(NamedTuple):
    backend: str
    recorder: str

    def __str__(self) -> str:
        return f"{self.backend}/{self.recorder}"


class Held(Protocol):
    """The writes of one chain that one server's state holds."""

    def highest(self) -> int: ...

    def holds(self, number: int) -> bool: ...


# Makes a write and returns who confirmed it, or raises OSError.
Write = Callable[[int], Server]


class Chain:
    def __init__(self, context: Context, name: str, write: Write) -> None:
        self.name = name
        self.confirmed = 0
        self._context = context
        self._write = write
        # Rings, by the write's number, about the attempt that was confirmed.
        self._sent_at = array.array("d", [0]) * REMEMBERED
        self._confirmed_at = array.array("d", [0]) * REMEMBERED
        self._servers = [Server("", "")] * REMEMBERED

    def start(self) -> None:
        self._context.turns.join(self.name)
        self._context.threads.start(self._write_for_ever)

    def confirmed_by(self, moment: float) -> int:
        last = self.confirmed
        numbers = range(max(1, last - REMEMBERED // 2), last + 1)
        count = bisect.bisect(numbers, moment, key=lambda n: self._confirmed_at[n % REMEMBERED])
        if count == 0 and numbers.start > 1:
            raise SetupError(f"the audits have fallen too far behind the chain {self.name}")
        return numbers.start + count - 1

    def audit(self, snapshot: Snapshot, states: Mapping[Server, Held], look_back: int) -> None:
        """Checks from `look_back` writes before the snapshot was asked for."""
        due = self.confirmed_by(snapshot.asked)
        made = self.confirmed_by(snapshot.answered)
        top, holder = max(((held.highest(), server) for server, held in states.items()),
                          default=(0, None))
        require(top <= made + 1, f"{holder} has write {top} of {self.name}, which was not yet sent")
        backends = snapshot.backends.keys() | snapshot.left_out
        for number in range(max(1, due - look_back), made + 1):
            server = self._servers[number % REMEMBERED]
            if server.backend not in backends:
                self._audit_absence(snapshot, number, server.backend)
            elif server in states and (number < top or number <= due):
                if not states[server].holds(number):
                    why = (f"which led to write {top} in {holder}" if number < top else
                           "which was confirmed before the snapshot was asked for")
                    raise Violation(f"{server} lacks write {number} of {self.name}, {why}")

    def _audit_absence(self, snapshot: Snapshot, number: int, backend: str) -> None:
        """A removed backend may be absent only once it has lost its flows."""
        if len(snapshot.report["slbs"]) < len(SLBS):
            return  # An SLB that has lost the controller forwards by an older pool.
        if self._sent_at[number % REMEMBERED] < snapshot.cut + CUT_PRECISION:
            return
        removal = self._context.services.removal_at(
            backend, snapshot.cut - CUT_PRECISION, snapshot.answered)
        require(removal and removal.adding < self._confirmed_at[number % REMEMBERED],
                f"{backend} took write {number} of {self.name} after the cut, and is neither in "
                "the snapshot nor in left_out")

    def _write_for_ever(self) -> None:
        servers: dict[Server, Server] = {}  # So that the ring shares them.
        while True:
            number, sent_at = self.confirmed + 1, time.time()
            try:
                server = self._write(number)
            except OSError:
                self._context.tally.add("writes of unknown fate")
                self._context.threads.sleep(0.02)
                continue
            slot = number % REMEMBERED
            self._sent_at[slot], self._confirmed_at[slot] = sent_at, time.time()
            self._servers[slot] = servers.setdefault(server, server)
            self.confirmed = number
            self._context.threads.sleep(max(0.001, self._context.turns.wait_of(self.name)))
