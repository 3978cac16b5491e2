"""Asks for one snapshot after another, and exports and audits each that is accepted."""

import itertools
import json
import queue
import random
import shutil
import time

from .auditor import Auditor
from .context import Context
from .errors import require
from .lab import BACKENDS
from .snapshot import Request, Snapshot

# Names in the tally.
AUDITED = "exports audited"
WITH_LEFT_OUT = "exports with a backend left out"
WITHOUT_REMOVED = "exports without a removed backend"

# A run that has audited fewer than these cannot tell.
QUOTAS = {
    AUDITED: 50,
    "exports with the scheduled switch": 10,
    "exports with the immediate switch": 10,
    "exports with --allow-partial": 10,
    "exports with --recorders": 5,
}


class Snapshots:
    def __init__(self, context: Context, auditor: Auditor, seed: int) -> None:
        self.last_whole = 0.0  # When the latest audited one with all of the state was asked for.
        self.last_refusal = "none"
        self._context = context
        self._auditor = auditor
        self._random = random.Random(f"snapshots {seed}")
        # Exports wait for a controller that is down, while another may lead. The store keeps 100.
        self._accepted: queue.Queue[Snapshot | None] = queue.Queue(20)
        self._finishing = False

    def start(self) -> None:
        self._context.threads.start(self._ask_until_finished)
        self._exporter = self._context.threads.start(self._export_all)

    def finish(self) -> None:
        """Returns once every accepted snapshot has been audited."""
        self._finishing = True
        self._context.threads.join(self._exporter)

    def _requests(self) -> list[Request]:
        chosen = sorted({tuple(each.name for each in workload.recorders)
                         for workload in self._auditor.workloads})
        return [Request(switch, allow_partial, recorders)
                for switch, allow_partial, recorders in itertools.product(
                    ["scheduled", "immediate"], [False, True], [()] * len(chosen) * 2 + chosen)]

    def _ask_until_finished(self) -> None:
        requests = self._requests()
        while not self._finishing:
            for workload in self._auditor.workloads:
                workload.between_snapshots()
            self._ask(self._random.choice(requests))
            self._context.threads.sleep(self._random.uniform(0, 0.05))
        self._accepted.put(None)

    def _ask(self, request: Request) -> None:
        asked = time.time()
        done = self._context.lab.ctl("snapshot", *request.flags(), "-o", "json", "--tries", "3",
                                     "--timeout", "1s", "--collect-timeout", "5s")
        answered = time.time()
        report = json.loads(done.stdout) if done.stdout else {}
        require((done.returncode == 0) == (report.get("verdict") == "accepted"),
                f"beaverctl snapshot exits with {done.returncode} for {done.stdout}")
        if done.returncode == 0:
            outcome = f"{report['id']} accepted"
            self._accepted.put(Snapshot(request, report, asked, answered,
                                        self._context.scratch / f"export-{report['sid']}"))
        elif report:
            outcome = self.last_refusal = f"{report['id']} {report['reason']}: {report['detail']}"
            self._context.tally.add(f"snapshots rejected as {report['reason']}")
        else:
            outcome = self.last_refusal = " ".join(done.stderr.split())
            self._context.tally.add("snapshots with no verdict")
        self._context.snapshot_log.write(f"{' '.join(request.flags()[2:])}: {outcome}")

    def _export_all(self) -> None:
        last_sid = 0
        while snapshot := self._accepted.get():
            require(snapshot.report["sid"] > last_sid, f"{snapshot.id} came after id {last_sid}")
            last_sid = snapshot.report["sid"]
            self._export_and_audit(snapshot)
            self._count(snapshot)

    def _export_and_audit(self, snapshot: Snapshot) -> None:
        folder = str(snapshot.folder)
        self._context.threads.wait_for(
            lambda: self._context.lab.try_ctl("export", snapshot.id, folder))
        self._auditor.audit(snapshot)
        shutil.rmtree(folder)

    def _count(self, snapshot: Snapshot) -> None:
        request = snapshot.request
        absent = set(BACKENDS) - snapshot.backends.keys()
        traits = {
            AUDITED: True,
            f"exports with the {request.switch} switch": True,
            "exports with --allow-partial": request.allow_partial,
            "exports with --recorders": bool(request.recorders),
            WITH_LEFT_OUT: bool(snapshot.left_out),
            WITHOUT_REMOVED: bool(absent - set(snapshot.left_out)),
        }
        self._context.tally.add(*(name for name, holds in traits.items() if holds))
        if not absent and not request.recorders:
            self.last_whole = snapshot.asked
