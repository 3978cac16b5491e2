"""What clients see of a restore."""

import contextlib
from collections.abc import Iterator

from ..errors import Violation, require
from ..lab import CALL_TIMEOUT
from ..workloads.flows import Connection
from .database import LIVE, WIPED, Database
from .repeat import repeating


class Witness:
    """Watches one restore, over nodes that are all marked WIPED."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._context = database.context
        self._flows = database.flows()
        self._old_is_over = ""  # The event after which no client may read the old state.

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """The block must leave the restore complete."""
        with contextlib.ExitStack() as stack:
            old = {port: stack.enter_context(self._database.connect(port, 4 * CALL_TIMEOUT))
                   for port in self._database.ports}
            self._require_marks(WIPED, old)
            with repeating(self._context.threads, self._read_each_node):
                yield
            for port, connection in old.items():
                self._require_broken(port, connection)
            self._require_marks(LIVE, {port: stack.enter_context(self._database.connect(port))
                                       for port in self._database.ports})
        for flow in self._flows.values():
            flow.close()

    def end_old_state(self, event: str) -> None:
        self._old_is_over = self._old_is_over or event

    def _read_each_node(self) -> None:
        for port, flow in self._flows.items():
            event = self._old_is_over
            try:
                with flow.use() as connection:
                    mark = self._database.read_mark(connection)
            except OSError:
                self._context.tally.add("reads amid restores: unanswered")
                continue
            require(mark in (LIVE, WIPED), f'amid a restore, port {port} has the mark "{mark}"')
            require(mark == LIVE or not event, f"port {port} gave the old state after {event}")
            if mark == LIVE:
                self.end_old_state(f"port {port} gave the restored one")
            self._context.tally.add(f"reads amid restores: {'new' if mark == LIVE else 'old'}")
        self._context.threads.sleep(0.01)

    def _require_marks(self, due: str, connections: dict[int, Connection]) -> None:
        for port, connection in connections.items():
            mark = self._database.read_mark(connection)
            require(mark == due, f'port {port} has the mark "{mark}", not "{due}"')

    def _require_broken(self, port: int, connection: Connection) -> None:
        with contextlib.suppress(OSError):
            self._database.read_mark(connection)
            raise Violation(f"a connection to port {port} has outlived the restore")
