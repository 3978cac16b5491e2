"""The group's configuration, and a record of when each backend was out of it."""

import collections
import dataclasses
import json
import math
import time

from .lab import BACKENDS, GROUP, VIP, VIP6, Lab, address_of
from .threads import Threads

REMOVAL_DELAY = 2


@dataclasses.dataclass(frozen=True)
class Recorder:
    name: str
    backends: list[str]
    settings: dict[str, object]  # For backend.yaml. Empty for one that the lab sets up.
    processes: int = 1

    def states(self) -> list[str]:
        if self.processes == 1:
            return [self.name]
        return [f"{self.name}.{index}" for index in range(self.processes)]


@dataclasses.dataclass
class Removal:
    """Times of day. A change takes effect at some moment while `apply` runs."""

    backend: str
    began: float
    adding: float = math.inf
    added: float = math.inf


class Services:
    def __init__(self, lab: Lab, threads: Threads) -> None:
        self.recorders = {"kernel": Recorder("kernel", BACKENDS, {})}
        self.ports: set[int] = set()
        self._lab = lab
        self._threads = threads
        self._removed: set[str] = set()
        self._removals: collections.deque[Removal] = collections.deque(maxlen=1000)

    def install(self) -> None:
        """Gives the lab the recorders and ports that the workloads have asked for."""
        for backend in BACKENDS:
            with (self._lab.folder / backend / "backend.yaml").open("a") as file:
                for recorder in self.recorders_of(backend):
                    if recorder.settings:
                        print("  -", json.dumps({"name": recorder.name, **recorder.settings}),
                              file=file)
            self._lab.command("restart", backend)
        self._apply()

    def recorders_of(self, backend: str) -> list[Recorder]:
        return [each for each in self.recorders.values() if backend in each.backends]

    def remove(self, backend: str) -> Removal:
        removal = Removal(backend, time.time())
        self._removals.append(removal)
        self._removed.add(backend)
        self._apply()
        return removal

    def add_again(self, removal: Removal) -> None:
        removal.adding = time.time()
        self._removed.remove(removal.backend)
        self._apply()
        removal.added = time.time()

    def removal_at(self, backend: str, earliest: float, latest: float) -> Removal | None:
        """The first that may have been in force between the two times."""
        return next((each for each in self._removals.copy() if each.backend == backend
                     and each.began <= latest and earliest <= each.added), None)

    def _apply(self) -> None:
        text = json.dumps({"groups": [{
            "name": GROUP,
            "tau_min": "1ms",  # What the lab's delay line enforces.
            "removal_delay": f"{REMOVAL_DELAY}s",
            "health": [{"kind": "tcp", "port": 6379}],
            # Their gossip must disturb no snapshot. The first two are never reached.
            "limits": [{"name": "flood", "packets": "10000000/s"},
                       {"name": "uplink", "out": "100Gbit/s"},
                       {"name": "busy", "packets": "100/s", "per": "client", "mode": "observe"},
                       {"name": "talkative", "out": "1Mbit/s", "mode": "observe"}],
            "services": [{"vip": vip, "protocol": "tcp", "port": port}
                         for vip in (VIP, VIP6) for port in sorted(self.ports)],
            "backends": [{"name": name, "address": address_of(name),
                          "recorders": [each.name for each in self.recorders_of(name)]}
                         for name in BACKENDS if name not in self._removed]}]})
        self._threads.wait_for(lambda: self._lab.try_ctl("apply", "-f", "-", stdin=text))
