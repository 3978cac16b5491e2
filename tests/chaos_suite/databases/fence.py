"""What must hold after a restore has failed."""

import json

from ..errors import Violation, require
from ..lab import CALL_TIMEOUT, GROUP
from ..snapshot import Json
from .database import Database


class Fence:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._context = database.context
        self._fence: Json | None = None

    def stands(self) -> bool:
        """Waits until the restore is over for the controller too, and any fence gives a reason."""
        self._context.threads.wait_for(self._read_status)
        if self._fence:
            self._context.fault_log.write(f"the fence stays: {self._fence['failure']}")
        return bool(self._fence)

    def audit(self, confirmed: bool) -> None:
        """Until the SLBs have confirmed a fence, it may still be on its way to them."""
        self._context.threads.wait_for(lambda: self._find_unrefused(confirmed))
        done = self._context.lab.ctl("snapshot", "--group", GROUP)
        require(done.returncode and "fence" in done.stdout + done.stderr,
                f"a snapshot is not refused for the fence: {done.stdout}{done.stderr}")
        self._context.tally.add("fences audited")

    def _read_status(self) -> str:
        done = self._context.lab.ctl("status", "-o", "json")
        groups = json.loads(done.stdout or "{}").get("groups")
        if not groups:
            return f"beaverctl status shows no group: {done.stderr}"
        self._fence = groups[0].get("fence")
        return "the fence gives no reason" if self._fence and not self._fence["failure"] else ""

    def _find_unrefused(self, confirmed: bool) -> str:
        for port in self._database.ports:
            try:
                with self._database.connect(port, CALL_TIMEOUT):
                    problem = f"a client gets through the fence to port {port}"
            except ConnectionRefusedError:
                continue
            except OSError as error:
                return f"a client of port {port} is not refused: {error}"
            if confirmed:
                raise Violation(problem)
            return problem
        return ""
