"""A Redis client that sends each key to its shard, and follows a cluster's redirections."""

import binascii
from typing import Any

from ..workloads.flows import Flow
from ..workloads.redis_client import Command, Refusal, call, receive, send

SLOTS = 16384
MOST_HOPS = 8


def slot_of(key: str) -> int:
    return binascii.crc_hqx(key.encode(), 0) % SLOTS


class Router:
    """It starts with the slots shared evenly among `shards`, which are ports."""

    def __init__(self, flows: dict[int, Flow], shards: list[int]) -> None:
        self._flows = flows
        self._owners = [shards[slot * len(shards) // SLOTS] for slot in range(SLOTS)]

    def call(self, verb: str, key: str, *arguments: int) -> Any:
        """Raises OSError for any error of Redis's, too."""
        port, asking = self._owners[slot_of(key)], False
        for _ in range(MOST_HOPS):
            try:
                return self._call_at(port, [verb, key, *arguments], asking)
            except Refusal as refusal:
                port, asking = self._follow(str(refusal))
        raise ConnectionError(f"{key} is redirected without end")

    def get_all(self, keys: list[str]) -> list[bytes | None]:
        answers: dict[str, bytes | None] = {}
        for port in set(self._owners):
            answers.update(self._get_at(
                port, [key for key in keys if self._owners[slot_of(key)] == port]))
        return [answers[key] if key in answers else self.call("GET", key) for key in keys]

    def close(self) -> None:
        for flow in self._flows.values():
            flow.close()

    def _call_at(self, port: int, command: Command, asking: bool) -> Any:
        with self._flows[port].use() as connection:
            if asking:
                call(connection, ["ASKING"])
            return call(connection, command)

    def _get_at(self, port: int, keys: list[str]) -> dict[str, bytes | None]:
        """Leaves out the keys that this node refuses."""
        commands: list[Command] = [["GET", key] for key in keys]
        answers = {}
        with self._flows[port].use() as connection:
            send(connection, *commands)
            for key in keys:
                try:
                    answers[key] = receive(connection)
                except Refusal:
                    pass
        return answers

    def _follow(self, refusal: str) -> tuple[int, bool]:
        """Returns the port to try next, and whether that needs ASKING."""
        kind, *words = refusal.split()
        if kind not in ("MOVED", "ASK"):
            raise ConnectionError(refusal)
        port = int(words[1].rpartition(":")[2])
        if kind == "MOVED":
            self._owners[int(words[0])] = port
        return port, kind == "ASK"
