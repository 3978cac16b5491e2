"""Plain Redis servers, among which the client shares the keys.

Write n sets the key "chain:N" to n, where N is n modulo KEYS.
"""

import contextlib
import random
from pathlib import Path

from ..context import Context
from ..errors import require
from ..lab import VIP
from ..threads import PATIENCE
from ..workloads.flows import Connection, Flow
from ..workloads.redis_client import Refusal, Restorer, call
from .database import LIVE, Backup, Database
from .redis_router import SLOTS, Router, slot_of

KEYS = 4096
SHARDS = 3
SAMPLE = 12  # The latest writes, which redis-cli reads too.
APPEND_ONLY = "appendonly yes\n"


def key_of(number: int) -> str:
    return f"chain:{number % KEYS}"


class RedisShards(Database):
    program = "redis"
    first_port = 7000

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.shards = self.ports[:SHARDS]
        self._router = Router(self.flows(), self.shards)

    def set_up(self) -> None:
        self._restorer = Restorer(self.context)
        for port in self.shards:
            self.mark(port, LIVE)

    def write(self, number: int) -> None:
        self._router.call("SET", key_of(number), number)

    def mark(self, port: int, mark: str) -> None:
        """The mark is a library's name, as a wiped cluster node has no slots, and takes no key."""
        with self.connect(port) as connection:
            call(connection, ["FUNCTION", "LOAD", f"#!lua name={mark}\n"
                              f"redis.register_function('{mark}', function() end)"])

    def read_mark(self, connection: Connection) -> str:
        try:
            libraries = call(connection, ["FUNCTION", "LIST"])
        except Refusal as refusal:
            raise ConnectionError(refusal) from None
        return " ".join(library[1].decode() for library in libraries)

    def configure(self, chance: random.Random) -> None:
        append_only = chance.random() < 0.5
        for backend in self.backends:
            file = self.context.lab.folder / backend / "redis.conf"
            file.write_text(file.read_text().replace(APPEND_ONLY, "") + APPEND_ONLY * append_only)
        if append_only:
            self.context.fault_log.write("the nodes get appendonly yes")
            self.context.tally.add("restores with appendonly yes")

    def master_files(self, backup: Backup) -> dict[str, Path]:
        """By backend."""
        files = {backend: backup.folder / backend / "redis" for backend in self.backends}
        return {backend: file for backend, file in files.items()
                if b"myself,slave" not in file.read_bytes()}

    def audit_export(self, backup: Backup) -> None:
        backup.audit({int(value) for file in self.master_files(backup).values()
                      for key, value in self._restorer.load(file).items()
                      if key.startswith("chain:")}, KEYS)

    def audit_restored(self, backup: Backup) -> None:
        flows = {port: Flow(self.context.lab, "client", VIP, port, timeout=PATIENCE)
                 for port in self.ports}
        with contextlib.closing(Router(flows, self.shards)) as router:
            values = router.get_all([key_of(number) for number in range(KEYS)])
        backup.audit({int(value) for value in values if value}, KEYS)
        for number in range(backup.most, 0, -1)[:SAMPLE]:
            self._audit_with_redis_cli(number)

    def first_port_for(self, key: str) -> int:
        return self.shards[slot_of(key) * SHARDS // SLOTS]

    def _audit_with_redis_cli(self, number: int) -> None:
        key = key_of(number)
        done = self.context.lab.try_run("client", "redis-cli", "-c", "-h", VIP, "-p",
                                        str(self.first_port_for(key)), "GET", key)
        answer = (done.stdout + done.stderr).strip()
        require(answer == str(number), f'redis-cli reads "{answer}" in {key}, not {number}')
