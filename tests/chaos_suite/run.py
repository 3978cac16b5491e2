"""One run: bursts of faults, each followed by a calm spell in which all must recover."""

import shutil
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from .auditor import Auditor
from .bursts import inject_burst
from .context import Context
from .databases.run import DatabaseRun
from .errors import SetupError, Violation
from .lab import Lab
from .options import Options
from .schedule import passes
from .snapshots import QUOTAS, Snapshots
from .standby.run import StandbyRun
from .workloads import WORKLOADS

WRITES_IN_CALM = 20  # By each chain, after each burst.


class Run:
    def __init__(self, options: Options, context: Context) -> None:
        self._options = options
        self._context = context
        self._threads = context.threads
        self._workloads = [WORKLOADS[name](context) for name in options.workloads]
        self._auditor = Auditor(context, self._workloads)
        self._snapshots = Snapshots(context, self._auditor, options.seed)

    def perform(self) -> None:
        self._set_up()
        self._threads.start(self._context.supervise)
        self._snapshots.start()
        self._await_recovery()
        self._inject_all()
        self._threads.wait_for(self._unmet_quota)
        self._snapshots.finish()
        self._context.processes.check()

    def totals(self) -> str:
        writes = {f"writes by {name}": count for name, count in self._progress().items()}
        counts = {**self._context.tally.read(), **writes}
        return "".join(f"{count:9}  {name}\n" for name, count in sorted(counts.items()))

    def _set_up(self) -> None:
        services = self._context.services
        self._context.lab.up()
        for workload in self._workloads:
            services.ports.update(workload.ports)
            services.recorders.update({each.name: each for each in workload.recorders})
        try:
            services.install()
            for workload in self._workloads:
                workload.start()
        except Violation as violation:
            raise SetupError(violation) from None

    def _inject_all(self) -> None:
        end = time.monotonic() + self._options.duration
        for number, bursts in enumerate(passes(self._options.seed, self._options.faults)):
            for burst in bursts:
                if number > 0 and time.monotonic() > end:
                    return
                inject_burst(self._context, self._auditor, burst)
                self._await_recovery()

    def _await_recovery(self) -> None:
        since, before = time.time(), self._progress()

        def lacking() -> str:
            if self._snapshots.last_whole < since:
                return ("no whole snapshot is accepted, with no fault in force; "
                        f"the last refusal: {self._snapshots.last_refusal}")
            stuck = [name for name, count in self._progress().items()
                     if count < before[name] + WRITES_IN_CALM]
            return f"too little progress, with no fault in force: {stuck}" if stuck else ""

        self._threads.wait_for(lacking)
        self._context.fault_log.write("all is well")

    def _progress(self) -> dict[str, int]:
        return {name: count for workload in self._workloads
                for name, count in workload.progress().items()}

    def _unmet_quota(self) -> str:
        counts = self._context.tally.read()
        return "; ".join(f"too few to tell: {counts[name]} {name}, of {least}"
                         for name, least in QUOTAS.items() if counts[name] < least)


def _keep_evidence(context: Context, folder: Path) -> None:
    # Threads may still be removing exports that passed.
    shutil.copytree(context.scratch, folder, dirs_exist_ok=True,
                    ignore=shutil.ignore_patterns("export-*", "restore-*"))
    for pattern in ("*/*.log", "*/*.log.1", "*/*.yaml"):
        for file in context.lab.folder.glob(pattern):
            (folder / file.parent.name).mkdir(exist_ok=True)
            shutil.copy(file, folder / file.parent.name)


def run(options: Options) -> int:
    """Returns the exit code. tests/isolate then ends every process."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    context = Context(Lab(options.build, options.controllers), Path(tempfile.mkdtemp()))
    context.fault_log.write(
        f"seed {options.seed}, {options.controllers} controller(s), {options.build}")
    this: Run | DatabaseRun | StandbyRun = (
        StandbyRun(options, context) if options.disasters
        else DatabaseRun(options, context) if options.app else Run(options, context))
    context.threads.call(this.perform)
    context.threads.stop()
    failure = context.threads.failure
    print(this.totals(), end="", flush=True)
    if failure is None:
        print(f"PASSED with seed {options.seed}")
        return 0
    if not isinstance(failure, (Violation, SetupError, KeyboardInterrupt)):
        traceback.print_exception(failure)
    word, code = ("FAILED", 1) if isinstance(failure, Violation) else ("COULD NOT RUN", 2)
    context.fault_log.write(f"{word} with seed {options.seed}: {str(failure) or repr(failure)}")
    try:
        _keep_evidence(context, options.evidence)
        print(f"The logs, the faults and any offending export are in {options.evidence}")
    except OSError as error:
        print(f"Cannot keep the evidence in {options.evidence}: {error}", file=sys.stderr)
    return code
