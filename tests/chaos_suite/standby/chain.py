"""A causal chain of writes across the shards, and the audit of what a site holds of it."""

import random
import threading

from ..context import Context
from ..lab import VIP
from ..workloads.flows import Connection
from ..workloads.redis_client import Command, Refusal, call, receive, send

SHARDS = 3
# In a cluster, these are in the slots of its first, second and third node.
TAGS = ["b", "c", "a"]


class Chain:
    """Each step is a key of its own, and is written only once the one before is confirmed."""

    def __init__(self, context: Context, name: str, seed: int) -> None:
        self.confirmed = 0
        self._context = context
        self._name = name
        self._random = random.Random(seed)
        self._shards: list[int] = []  # Of each step that was tried.
        self._stopping = threading.Event()
        self._thread = context.threads.start(self._write)

    def stop(self) -> None:
        self._stopping.set()

    def join(self) -> None:
        self._context.threads.join(self._thread)

    def held_by(self, shards: list[Connection]) -> list[bool]:
        """For each step, whether it is there."""
        for index, connection in enumerate(shards):
            reads: list[Command] = [["GET", self._key(step)]
                                    for step, shard in enumerate(self._shards) if shard == index]
            send(connection, *reads)
        return [receive(shards[shard]) is not None for shard in self._shards]

    def _key(self, step: int) -> str:
        return f"{{{TAGS[self._shards[step]]}}}{self._name}:{step}"

    def _write(self) -> None:
        connections: dict[int, Connection] = {}
        while not self._stopping.is_set():
            if len(self._shards) == self.confirmed:
                self._shards.append(self._random.randrange(SHARDS))
            shard = self._shards[-1]
            command: Command = ["SET", self._key(self.confirmed), "x"]
            try:
                if shard not in connections:
                    connections[shard] = Connection(
                        self._context.lab.connect("client", VIP, 7000 + shard))
                call(connections[shard], command)
                self.confirmed += 1
            except (OSError, Refusal):
                if shard in connections:
                    connections.pop(shard).close()
                self._context.threads.sleep(0.01)
        for connection in connections.values():
            connection.close()


def prefix_of(held: list[bool]) -> int | None:
    """Its length, or None if there is a gap."""
    length = sum(held)
    return length if all(held[:length]) else None
