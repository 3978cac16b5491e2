"""A lab with two sites, and what can be done to them."""

import json
from typing import Any

from ..context import Context
from ..errors import require
from ..lab import Finished
from ..workloads.flows import Connection
from .chain import SHARDS

APPS = ["redis-shards", "redis-cluster", "program"]
STANDBY_VIP = "203.0.113.20"
REPLICA_PORT = 8000


class Sites:
    def __init__(self, context: Context, app: str) -> None:
        self.app = app
        self._lab = context.lab
        self._threads = context.threads

    def up(self) -> None:
        service = ["--recorder", "store"] if self.app == "program" else ["--app", self.app]
        self._lab.command("up", "--standby", "--backends", str(SHARDS), *service,
                          "--controllers", str(self._lab.controller_count))
        if self.app == "program":
            for index in range(SHARDS):
                for host in (f"backend{index}", f"standby{index}"):
                    self._lab.spawn(host, "store", str(self._lab.build / "test-bin/logged-store"),
                                    str(7000 + index))
        if self.app == "redis-shards":
            self._add_plain_replicas()
        self.await_caught_up()

    def ctl(self, host: str, *words: str) -> Finished:
        return self._lab.try_run(host, "beaverctl", *words)

    def await_caught_up(self) -> None:
        """Until the standby has applied all that the primary has done by now."""
        issued = json.loads(self._lab.run("client", "beaverctl", "status", "-o", "json")
                            )["groups"][0]["sid"]

        def lacking() -> str:
            behind = [shard for shard in self._status()["shards"] if shard["applied"] <= issued]
            return f"the standby does not catch up: {behind}" if behind else ""

        self._threads.wait_for(lacking)

    def promote(self, verb: str) -> Any:
        done = self.ctl("standby-controller", verb, "--group", "web", "--yes", "-o", "json")
        require(done.returncode == 0, f"{verb} fails: {done.stderr}")
        return json.loads(done.stdout)

    def shards(self) -> list[Connection]:
        return [Connection(self._lab.connect("client", STANDBY_VIP, 7000 + index, 30))
                for index in range(SHARDS)]

    def plain_replicas(self) -> list[Connection]:
        return [Connection(self._lab.connect(f"standby{index}", "127.0.0.1", REPLICA_PORT, 30))
                for index in range(SHARDS)]

    def _status(self) -> Any:
        return json.loads(self._lab.run("standby-controller", "beaverctl", "standby", "status",
                                        "-o", "json"))["groups"][0]

    def _add_plain_replicas(self) -> None:
        """They share each shard's link, and their traffic must be no bypass."""
        services = self._lab.run("client", "beaverctl", "config")
        self._lab.run("client", "beaverctl", "apply", "-f", "-", stdin=services.replace(
            "    ignore:", "    also_ignore: [{from: 198.18.5.0/24}]\n    ignore:"))
        for index in range(SHARDS):
            host = f"standby{index}"
            self._lab.spawn(host, "replica", "redis-server", "--port", str(REPLICA_PORT),
                            "--dir", str(self._lab.folder / host), "--dbfilename", "replica.rdb",
                            "--save", "", "--replicaof", f"198.18.1.{10 + index}",
                            str(7000 + index))
        for index in range(SHARDS):
            self._await_replica(f"standby{index}")

    def _await_replica(self, host: str) -> None:
        self._threads.wait_for(lambda: "" if "\nconnected\n" in self._lab.try_run(
            host, "redis-cli", "-p", str(REPLICA_PORT), "role").stdout
            else f"the plain replica on {host} is not connected")
