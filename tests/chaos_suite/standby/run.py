"""Cycles of a new lab, faults, a disaster at a random moment, a promotion and the audit."""

import collections
import random

from ..context import Context
from ..errors import require
from ..options import Options
from .chain import SHARDS, Chain, prefix_of
from .sites import APPS, Sites

CHAINS = 3
SWITCHOVER_EVERY = 10  # Cycles. Each is one more than was asked for.


class StandbyRun:
    def __init__(self, options: Options, context: Context) -> None:
        self._options = options
        self._context = context
        self._lab = context.lab
        self._random = random.Random(options.seed)
        self._counts: collections.Counter[str] = collections.Counter()

    def perform(self) -> None:
        apps = [self._options.app] if self._options.app else APPS
        for number in range(self._options.disasters):
            self._cycle(apps[number % len(apps)], "promote")
            if number % SWITCHOVER_EVERY == SWITCHOVER_EVERY - 1:
                self._cycle(apps[number % len(apps)], "switchover")
        if self._counts["disasters with plain replicas"] >= 10:
            require(self._counts["disasters that left the plain replicas a gap"],
                    "the plain replicas had no gap, so the chains cannot show one")

    def totals(self) -> str:
        return "".join(f"{count:9}  {name}\n" for name, count in sorted(self._counts.items()))

    def _cycle(self, app: str, verb: str) -> None:
        self._context.fault_log.write(f"{app}, to {verb}")
        sites = Sites(self._context, app)
        sites.up()
        chains = [Chain(self._context, f"chain{i}", self._random.getrandbits(32))
                  for i in range(CHAINS)]
        for _ in range(self._random.randrange(3)):
            self._passing_fault(sites)
        self._context.threads.wait_for(
            lambda: "" if all(chain.confirmed for chain in chains) else "a chain has no step")
        safe = [chain.confirmed for chain in chains]
        sites.await_caught_up()

        if verb == "promote":
            self._disaster()
        else:
            require(sites.promote(verb)["lossless"], "the switchover may have lost writes")
        for chain in chains:
            chain.stop()
        if verb == "promote":
            self._fault_at_standby(sites)
            sites.promote(verb)
        for chain in chains:
            chain.join()
        self._audit(sites, chains, safe if verb == "promote" else [c.confirmed for c in chains])
        self._counts["disasters" if verb == "promote" else "switchovers"] += 1
        if verb == "promote" and app == "redis-shards":
            self._audit_plain_replicas(sites, chains)
        self._lab.command("down")

    def _do(self, name: str, *words: str) -> None:
        self._context.fault_log.write(" ".join(words))
        self._counts[name] += 1
        self._lab.command(*words)

    def _passing_fault(self, sites: Sites) -> None:
        self._context.threads.sleep(self._random.uniform(0, 0.2))
        shard = self._random.randrange(SHARDS)
        choice = self._random.choice([f"backend{shard}", f"standby{shard}", "controller", "slb0",
                                      "standby-controller", "link", "snapshot", "watch"])
        if choice == "link":
            self._do("links cut for a while", "cut", f"backend{shard}", "--from", f"standby{shard}")
            self._context.threads.sleep(self._random.uniform(0, 0.3))
            self._lab.command("heal")
        elif choice in ("snapshot", "watch"):
            pace = ["--rate", self._random.choice(["10", "5000"]), "--for", "300ms"]
            done = sites.ctl("client", choice, "--group", "web",
                             *(pace if choice == "watch" else []))
            self._counts["snapshots and watches"] += 1 if done.returncode == 0 else 0
        else:
            self._do("daemons killed", "restart", choice, "--kill")

    def _disaster(self) -> None:
        shard = self._random.randrange(SHARDS)
        link = ["cut", f"backend{shard}", "--from", f"standby{shard}"]
        choice = self._random.randrange(3)
        if choice == 0:
            self._do("disasters after a link was cut", *link)
        elif choice == 1:
            self._do("disasters after a link was slowed", *link, "--loss", "30")
        self._context.threads.sleep(self._random.uniform(0, 0.5))
        self._lab.command("disaster")

    def _fault_at_standby(self, sites: Sites) -> None:
        host = f"standby{self._random.randrange(SHARDS)}"
        choice = self._random.randrange(6)
        if choice == 0:
            self._do("daemons killed", "restart", "standby-controller", "--kill")
        elif choice == 1:
            self._do("daemons killed", "restart", host, "--kill")
        elif choice == 2 and sites.app == "redis-shards":
            self._do("standbys wiped", "app", "wipe", host)
        elif choice == 3:
            self._counts["promotions killed"] += 1
            self._lab.try_run("standby-controller", "timeout", "--signal", "KILL",
                              f"{self._random.uniform(0.005, 0.04):.3f}",
                              "beaverctl", "promote", "--group", "web", "--yes")

    def _audit(self, sites: Sites, chains: list[Chain], least: list[int]) -> None:
        shards = sites.shards()
        for chain, wanted in zip(chains, least):
            length = prefix_of(chain.held_by(shards))
            require(length is not None, "the promoted site has a step, but not one before it")
            require((length or 0) >= wanted, f"the promoted site has {length} of {wanted} steps")
            self._counts["steps audited"] += length or 0
        for shard in shards:
            shard.close()

    def _audit_plain_replicas(self, sites: Sites, chains: list[Chain]) -> None:
        replicas = sites.plain_replicas()
        self._counts["disasters with plain replicas"] += 1
        self._counts["disasters that left the plain replicas a gap"] += any(
            prefix_of(chain.held_by(replicas)) is None for chain in chains)
        for replica in replicas:
            replica.close()
