"""One run with --app: cycles that back up under load, wipe, restore and audit."""

import itertools
import random
import time

from ..auditor import Auditor
from ..bursts import inject_burst
from ..context import Context
from ..errors import Violation
from ..options import Options
from . import DATABASES
from .backups import CALM, FAULTY, Backups
from .database import WIPED, Backup
from .faults import draw_burst
from .repeat import repeating
from .restore import Restore, draw_plan
from .writer import Writer

WRITES_IN_CALM = 50  # Before the backups, and after the faults.


class DatabaseRun:
    def __init__(self, options: Options, context: Context) -> None:
        assert options.app
        self._app = options.app
        self._options = options
        self._context = context
        self._threads = context.threads
        self._database = DATABASES[options.app](context)
        self._writer = Writer(self._database)
        self._backups = Backups(self._database, self._writer)

    def perform(self) -> None:
        self._context.lab.up(self._app, self._database.nodes)
        self._threads.start(self._context.supervise)
        self._threads.wait_for(self._database.find_holdup)
        self._database.set_up()
        end = time.monotonic() + self._options.duration
        for number in itertools.count(1):
            self._cycle(number)
            if time.monotonic() > end:
                break
        with repeating(self._threads, self._writer.write_next):
            self._writer.await_progress(WRITES_IN_CALM)
        self._backups.audit_success_rate()
        self._database.audit_run()
        self._context.processes.check()

    def totals(self) -> str:
        counts = self._context.tally.read()
        return "".join(f"{count:9}  {name}\n" for name, count in sorted(counts.items()))

    def _cycle(self, number: int) -> None:
        self._context.fault_log.write(f"cycle {number} of {self._app}")
        chance = random.Random(f"cycle {number} of {self._options.seed}")
        with repeating(self._threads, self._writer.write_next):
            self._back_up_in_calm()
            self._back_up_amid_faults(chance)
        self._backups.audit_exports()
        # Not choice(), as the later draws would then depend on how many were accepted.
        backup = self._backups.accepted[int(chance.random() * len(self._backups.accepted))]
        with self._context.processes.replacing(self._database.program):
            self._wipe_and_restore(backup, chance)
            self._restart(backup)
        self._writer.confirmed = backup.most
        self._backups.delete_all()
        self._context.tally.add("cycles")

    def _back_up_in_calm(self) -> None:
        self._writer.await_progress(WRITES_IN_CALM)
        with self._database.calm_load():
            for _ in range(self._database.calm_backups):
                self._database.await_full_load()
                self._backups.take(CALM)

    def _back_up_amid_faults(self, chance: random.Random) -> None:
        burst = draw_burst(chance, self._options.faults, self._database.backends)
        with repeating(self._threads, self._take_and_rest):
            inject_burst(self._context, Auditor(self._context, []), burst)
        self._writer.await_progress(WRITES_IN_CALM)
        self._threads.wait_for(lambda: self._backups.take(FAULTY))

    def _take_and_rest(self) -> None:
        self._backups.take(FAULTY)
        self._threads.sleep(0.5)  # Bounds the number of backups.

    def _wipe_and_restore(self, backup: Backup, chance: random.Random) -> None:
        name = backup.id
        if chance.random() < 0.4:
            name = "imported"
            self._backups.copy(backup, name)
        self._database.configure(chance)
        self._wipe()
        with self._backups.blaming(backup, "as restored"):
            Restore(self._database, name, draw_plan(chance, self._database.backends)).perform()
            self._database.audit_restored(backup)
        self._context.fault_log.write(f"{name} is back, with the writes up to {backup.most}")

    def _wipe(self) -> None:
        self._context.fault_log.write("every node is wiped")
        self._context.lab.command("app", "wipe")
        self._threads.wait_for(self._database.find_silent_node)
        for port in self._database.ports:
            self._database.mark(port, WIPED)

    def _restart(self, backup: Backup) -> None:
        with self._backups.blaming(backup, "as restored and then restarted"):
            self._context.lab.command("app", "stop")
            self._context.lab.command("app", "start", error=Violation)
            self._threads.wait_for(self._database.find_holdup)
            self._database.audit_restored(backup)
