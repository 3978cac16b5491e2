"""What the workloads, the faults and the audits share."""

from pathlib import Path

from .lab import Lab
from .logs import Log, Tally, rotate
from .processes import Processes
from .services import Services
from .threads import Threads
from .turns import Turns


class Context:
    def __init__(self, lab: Lab, scratch: Path) -> None:
        self.lab = lab
        self.scratch = scratch  # All that is left in it is kept if the run fails.
        self.threads = Threads()
        self.processes = Processes(lab)
        self.services = Services(lab, self.threads)
        self.tally = Tally()
        self.turns = Turns()
        self.fault_log = Log(scratch / "faults.log", echo=True)
        self.snapshot_log = Log(scratch / "snapshots.log", echo=False)

    def supervise(self) -> None:
        """Checks the programs and limits the logs, until the run is over."""
        while True:
            self.processes.check()
            for log in [*self.lab.folder.glob("*/*.log"), *self.scratch.glob("*.log")]:
                rotate(log)
            self.threads.sleep(0.25)
