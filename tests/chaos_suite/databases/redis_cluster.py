"""A Redis Cluster of three masters and their replicas, which call each other through the VIP."""

import contextlib
from collections.abc import Iterator

from ..context import Context
from ..errors import SetupError, Violation, require
from ..workloads.redis_client import call
from .cluster_tools import BENCHMARKS, ClusterTools
from .database import Backup
from .redis_shards import SHARDS, RedisShards
from .repeat import repeating


class RedisCluster(RedisShards):
    nodes = 2 * SHARDS

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._tools = ClusterTools(context, self.first_port)
        self._masters = set(self.backends[:SHARDS])  # When the load last started.

    @contextlib.contextmanager
    def calm_load(self) -> Iterator[None]:
        threads = self.context.threads
        threads.wait_for(self._tools.close_open_slots)
        with repeating(threads, self._tools.benchmark), repeating(threads, self._tools.reshard):
            yield

    def await_full_load(self) -> None:
        self.context.threads.wait_for(self._tools.find_idle)

    def find_holdup(self) -> str:
        try:
            return super().find_holdup() or self._find_in_info(
                "cluster_state:fail", "master_link_status:down")
        except OSError as error:
            return f"a node does not answer: {error}"

    def first_port_for(self, key: str) -> int:
        return self.first_port

    def audit_export(self, backup: Backup) -> None:
        masters = self.master_files(backup)
        if any(b"->-" in file.read_bytes().rpartition(b"myself")[2] for file in masters.values()):
            self.context.tally.add("backups with a slot on the move")
        try:
            super().audit_export(backup)
        except Violation as violation:
            if masters.keys() != self._masters and self._has_failed_over():
                raise SetupError(f"Redis has failed over, which may lose writes: {violation}")
            raise

    def audit_restored(self, backup: Backup) -> None:
        problem = self._find_in_info("cluster_state:fail")
        require(not problem, problem)
        super().audit_restored(backup)
        self._masters = set(self.master_files(backup))

    def audit_run(self) -> None:
        require(self.context.tally.read()[BENCHMARKS], "redis-benchmark never ran to its end")

    def _has_failed_over(self) -> bool:
        return any(b"Failover election won" in log.read_bytes()
                   for log in self.context.lab.folder.glob("*/redis.log*"))

    def _find_in_info(self, *bad_lines: str) -> str:
        for port in self.ports:
            with self.connect(port) as connection:
                info = call(connection, ["CLUSTER", "INFO"]) + call(connection, ["INFO"])
            for line in bad_lines:
                if line.encode() in info:
                    return f"port {port} has {line}"
        return ""
