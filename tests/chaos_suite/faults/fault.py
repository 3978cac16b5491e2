"""What a fault is, and what it is given."""

import dataclasses
import json
import random
from collections.abc import Callable

from ..auditor import Auditor
from ..context import Context
from ..lab import Lab

LEADER = "controller"  # Stands for whichever leads when the fault begins.


def find_leader(lab: Lab) -> str:
    """The first controller, if none leads."""
    if len(lab.controllers) == 1:
        return lab.controllers[0]
    status = json.loads(lab.ctl("status", "-o", "json").stdout or "{}")
    leaders: list[str] = [each["name"] for each in status.get("controllers", []) if each["leader"]]
    return (leaders or lab.controllers)[0]


@dataclasses.dataclass(frozen=True)
class Injection:
    context: Context
    auditor: Auditor
    name: str
    target: str
    length: float
    chance: random.Random

    def log(self, text: str) -> None:
        self.context.fault_log.write(f"{self.name} on {self.target} {text}")

    def find_host(self) -> str:
        if self.target != LEADER:
            return self.target
        host = find_leader(self.context.lab)
        if len(self.context.lab.controllers) > 1:
            self.log(f"hits {host}")
        return host

    def hold(self, until_more: str = "") -> None:
        """Waits for the fault's length, and then until that count in the tally has risen."""
        tally, threads = self.context.tally, self.context.threads
        before = tally.read()[until_more]
        threads.sleep(self.length)
        if until_more:
            threads.wait_for(lambda: "" if tally.read()[until_more] > before
                             else f"{self.name} has led to no {until_more}")


@dataclasses.dataclass(frozen=True)
class Fault:
    # Does the harm, holds, and undoes it. It need not clean up after an exception.
    inject: Callable[[Injection], None]
    hosts: list[str]
    changes: str  # Faults that change the same thing on the same host never overlap.
    shortest: float = 0
    first_alone: bool = False  # For one that tells most while snapshots are accepted.
