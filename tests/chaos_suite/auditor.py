"""Puts a snapshot through every audit."""

import json
from collections.abc import Sequence

from .context import Context
from .errors import Violation
from .snapshot import Snapshot
from .wholeness import audit_files, audit_members
from .workloads.workload import Workload


class Auditor:
    """Any thread may use it."""

    def __init__(self, context: Context, workloads: Sequence[Workload]) -> None:
        self.workloads = workloads
        self._context = context

    def audit(self, snapshot: Snapshot) -> None:
        try:
            audit_members(snapshot, self._context.services)
            if snapshot.folder:
                audit_files(snapshot, snapshot.folder)
            for workload in self.workloads:
                workload.audit(snapshot)
        except Violation as violation:
            name = f"offending-{snapshot.report['sid']}"
            (self._context.scratch / f"{name}.json").write_text(json.dumps(
                {"flags": snapshot.request.flags(), "asked": snapshot.asked,
                 "answered": snapshot.answered, "report": snapshot.report}, indent=2))
            if snapshot.folder:
                snapshot.folder.rename(self._context.scratch / name)
            raise Violation(f"{snapshot.id} was accepted, but {violation}") from None
