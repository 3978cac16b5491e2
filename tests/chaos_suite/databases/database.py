"""What a database is, and a backup of one."""

import abc
import contextlib
import dataclasses
import random
from collections.abc import Collection
from pathlib import Path

from ..context import Context
from ..errors import Violation, require
from ..lab import VIP
from ..threads import PATIENCE
from ..workloads.flows import Connection, Flow

# Each node bears a mark, which is part of its data.
LIVE = "live"  # That of the data under load, and so of every backup.
WIPED = "wiped"  # That of the data which a restore replaces.


@dataclasses.dataclass
class Backup:
    """It must hold the chain of writes up to some number from `least` to `most`, and no other."""

    id: str
    folder: Path  # Its export.
    least: int
    most: int

    def audit(self, numbers: Collection[int], kept: int | None = None) -> None:
        """The first audit fixes the number. `kept` is for a chain that overwrites older writes."""
        top = max(numbers, default=0)
        due = set(range(max(1, top - kept + 1) if kept else 1, top + 1))
        if missing := due - set(numbers):
            raise Violation(f"it has write {top}, but lacks {len(missing)} that led to it, "
                            f"from {min(missing)} on")
        stale = sorted(set(numbers) - due)
        require(not stale, f"it has write {top}, but also {stale[:5]}, which were overwritten")
        require(top >= self.least, f"it ends at write {top}, and must reach {self.least}")
        require(top <= self.most, f"it ends at write {top}, and must not pass {self.most}")
        self.least = self.most = top


class Database(abc.ABC):
    """Node i runs on backend i. Every client is on the host `client`, and calls the VIP."""

    program: str  # As the lab names its pid files.
    nodes = 3
    calm_backups = 5  # In each cycle.
    first_port: int

    def __init__(self, context: Context) -> None:
        self.context = context
        self.ports = [self.first_port + index for index in range(self.nodes)]
        self.backends = [f"backend{index}" for index in range(self.nodes)]

    def connect(self, port: int, timeout: float = PATIENCE) -> contextlib.closing[Connection]:
        return contextlib.closing(
            Connection(self.context.lab.connect("client", VIP, port, timeout)))

    def flows(self) -> dict[int, Flow]:
        """By port. They change connections, so that they pass through every SLB."""
        return {port: Flow(self.context.lab, "client", VIP, port, uses=100) for port in self.ports}

    @abc.abstractmethod
    def set_up(self) -> None:
        """Gives a new lab its first data, marked LIVE."""

    @abc.abstractmethod
    def write(self, number: int) -> None:
        """Makes that write of the chain, or raises OSError. It may be repeated."""

    @abc.abstractmethod
    def mark(self, port: int, mark: str) -> None:
        """Marks a node that has no mark."""

    @abc.abstractmethod
    def read_mark(self, connection: Connection) -> str:
        """Raises OSError if the node does not answer."""

    @abc.abstractmethod
    def audit_restored(self, backup: Backup) -> None:
        """Reads the data through the VIP, with no second try."""

    def audit_export(self, backup: Backup) -> None:
        """Looks into the exported files, if that needs no restore."""

    def audit_run(self) -> None:
        """Judges the run's totals."""

    def configure(self, chance: random.Random) -> None:
        """May change the settings with which the nodes next start."""

    def calm_load(self) -> contextlib.AbstractContextManager[None]:
        """Runs the clients that would not outlive a fault."""
        return contextlib.nullcontext()

    def await_full_load(self) -> None:
        """Within calm_load, returns while all of those clients are at work."""

    def find_holdup(self) -> str:
        """Says why the database is not ready for its clients, if it is not."""
        return self.find_silent_node()

    def find_silent_node(self) -> str:
        for port in self.ports:
            try:
                with self.connect(port, timeout=1) as connection:
                    self.read_mark(connection)
            except OSError as error:
                return f"port {port} does not answer: {error}"
        return ""
