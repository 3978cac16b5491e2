"""One run: bursts of faults, each followed by a calm spell in which all must recover."""

import dataclasses
import functools
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from .auditor import Auditor
from .context import Context
from .errors import SetupError, Violation
from .faults import FAULTS
from .faults.fault import Injection
from .lab import Lab
from .logs import rotate
from .schedule import Burst, Step, passes
from .snapshots import QUOTAS, Snapshots
from .workloads import WORKLOADS

WRITES_IN_CALM = 20  # By each chain, after each burst.


@dataclasses.dataclass(frozen=True)
class Options:
    seed: int
    duration: float
    controllers: int
    workloads: list[str]
    faults: list[str]
    build: Path
    evidence: Path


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
        self._threads.start(self._supervise)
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
        options, services = self._options, self._context.services
        self._context.fault_log.write(
            f"seed {options.seed}, {options.controllers} controller(s), {options.build}")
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

    def _supervise(self) -> None:
        while True:
            self._context.processes.check()
            for log in [*self._context.lab.folder.glob("*/*.log"),
                        *self._context.scratch.glob("*.log")]:
                rotate(log)
            self._threads.sleep(0.25)

    def _inject_all(self) -> None:
        end = time.monotonic() + self._options.duration
        for number, bursts in enumerate(passes(self._options.seed, self._options.faults)):
            for burst in bursts:
                if number > 0 and time.monotonic() > end:
                    return
                self._inject_burst(burst)
                self._await_recovery()

    def _inject_burst(self, burst: Burst) -> None:
        for thread in [self._threads.start(functools.partial(self._inject, step))
                       for step in burst]:
            self._threads.join(thread)

    def _inject(self, step: Step) -> None:
        self._threads.sleep(step.delay)
        injection = Injection(self._context, self._auditor, step.fault, step.host, step.length,
                              random.Random(step.seed))
        injection.log(f"begins, for {step.length:.2f} s")
        FAULTS[step.fault].inject(injection)
        injection.log("is over")
        self._context.tally.add("faults")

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
    this = Run(options, context)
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
