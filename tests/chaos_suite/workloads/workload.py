"""What a workload is."""

import abc

from ..services import Recorder
from ..snapshot import Snapshot


class Workload(abc.ABC):
    """Its constructor runs before there is a lab, and only sets these two."""

    recorders: list[Recorder]
    ports: list[int]  # TCP, on the VIPs.

    @abc.abstractmethod
    def start(self) -> None:
        """Starts its servers and its clients, which must outlive any fault."""

    @abc.abstractmethod
    def progress(self) -> dict[str, int]:
        """Counts of writes, by chain. Each must grow between bursts of faults."""

    @abc.abstractmethod
    def audit(self, snapshot: Snapshot) -> None:
        """Raises a Violation. Several threads may call it at once.

        Any backend or recorder that the snapshot lacks is already known to be rightly absent.
        """

    def between_snapshots(self) -> None:
        """May discard old data. No stored snapshot is under way."""
