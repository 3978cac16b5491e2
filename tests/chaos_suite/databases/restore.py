"""One restore, which a SIGKILL may disturb, run until it succeeds."""

import dataclasses
import functools
import random
import signal
import subprocess
import threading

from ..auditor import Auditor
from ..errors import require
from ..faults import daemons
from ..faults.fault import LEADER, Injection, find_leader
from ..lab import SLBS
from ..schedule import draw_length
from .database import Database
from .fence import Fence
from .witness import Witness

# The first word of each step that beaverctl prints.
COPYING, TAKING, FENCING, LOADING, LETTING, LIFTING = STEPS = (
    "Copying", "Taking", "Fencing", "Loading", "Letting", "Lifting")
COMMAND = "beaverctl"


@dataclasses.dataclass(frozen=True)
class Kill:
    victim: str  # COMMAND, LEADER, or a daemon's host.
    step: str
    delay: float  # From the step's start.
    length: float  # Until a daemon is started again.
    seed: int


@dataclasses.dataclass(frozen=True)
class Plan:
    flags: list[str]
    kill: Kill | None


def draw_plan(chance: random.Random, backends: list[str]) -> Plan:
    saves_first = chance.random() < 0.5
    steps = [COPYING, *[TAKING] * saves_first, FENCING, *[LOADING, LETTING] * 3, LIFTING]
    kill = Kill(chance.choice([COMMAND, LEADER, chance.choice(backends), chance.choice(SLBS)]),
                chance.choice(steps), chance.choice([0, chance.uniform(0, 0.2)]),
                draw_length(chance), chance.getrandbits(32))
    return Plan([] if saves_first else ["--no-snapshot"], kill if chance.random() < 0.85 else None)


class Restore:
    def __init__(self, database: Database, name: str, plan: Plan) -> None:
        self._context = database.context
        self._words = ["restore", name, "--yes", *plan.flags]
        self._kill = plan.kill
        self._fence = Fence(database)
        self._witness = Witness(database)
        self._steps: list[str] = []  # Those that any try has reached.
        self._killer: threading.Thread | None = None

    def perform(self) -> None:
        self._context.fault_log.write(f"beaverctl {' '.join(self._words)}")
        with self._witness.watching():
            if not self._kill:
                failure = self._try()
                require(not failure, f"with no fault in force, {failure}")
            elif self._try_disturbed(self._kill):
                self._context.threads.wait_for(self._try)
        require(not self._fence.stands(), "the fence outlasts a restore that succeeded")
        self._context.tally.add("restores")

    def _try_disturbed(self, kill: Kill) -> str:
        if kill.victim == LEADER:
            kill = dataclasses.replace(kill, victim=find_leader(self._context.lab))
        finished = self._count_finished()
        failure = self._try(kill)
        require(kill.step in self._steps, f"before the step {kill.step}, {failure or 'it is done'}")
        if self._killer:
            self._context.threads.join(self._killer)
        if failure:
            self._audit_failure(finished)
        return failure

    def _audit_failure(self, finished: int) -> None:
        if self._fence.stands():
            self._fence.audit(confirmed=LOADING in self._steps)
        elif LOADING in self._steps and LIFTING not in self._steps:
            # The controller may have got further than a killed command could print.
            require(self._count_finished() > finished, "a failed restore has left no fence")

    def _count_finished(self) -> int:
        return sum(log.read_bytes().count(b" info restored ")
                   for log in self._context.lab.folder.glob("*/controller.log*"))

    def _try(self, kill: Kill | None = None) -> str:
        """Runs the command once. Returns why it failed, if it did."""
        line = ""
        with self._context.lab.running_ctl(*self._words) as child:
            assert child.stderr
            for line in map(bytes.decode, child.stderr):
                step = self._note_step(line)
                if kill and step == kill.step:
                    self._killer = self._context.threads.start(
                        functools.partial(self._strike, kill, child))
        killed = kill and kill.victim == COMMAND and child.returncode == -signal.SIGKILL
        require(killed or child.returncode in (0, 1), f"it ended with {child.returncode}: {line}")
        failure = f"the restore fails: {'killed' if killed else line.strip()}"
        self._context.fault_log.write(failure if child.returncode else "the restore succeeds")
        self._context.tally.add("restore commands")
        return failure if child.returncode else ""

    def _note_step(self, line: str) -> str:
        step = line.partition(" ")[0]
        if step in STEPS:
            self._steps.append(step)
        if step == LOADING:
            self._witness.end_old_state("the states began to load")
        return step

    def _strike(self, kill: Kill, command: subprocess.Popen[bytes]) -> None:
        context = self._context
        context.threads.sleep(kill.delay)
        context.fault_log.write(
            f"SIGKILL for {kill.victim}, {kill.delay:.2f} s into the step {kill.step}")
        context.tally.add(f"restores disturbed: {kill.victim.rstrip('0123456789')} killed")
        if kill.victim == COMMAND:
            command.kill()
        else:
            daemons.kill(Injection(context, Auditor(context, []), "kill", kill.victim, kill.length,
                                   random.Random(kill.seed)))
