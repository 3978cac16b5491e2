"""Chains of writes to unmodified Redis servers, by each path that causality can take.

Write n of a chain sets one bit, in the key "CHAIN:PAGE". Old pages are deleted.
"""

import contextlib
import itertools

from ..context import Context
from ..errors import require
from ..lab import BACKENDS, LASTING_BACKENDS, VIP, VIP6, Lab, address_of
from ..services import Recorder
from ..snapshot import Snapshot
from .chain import Chain, Server, Write
from .flows import Flow, flows_to_vips
from .redis_client import Command, Restorer, call, receive, send
from .workload import Workload

PAGE = 1024  # Writes. At least so many before each snapshot are audited.
LOOPBACK = "127.0.0.1"
PORTS = {"redis": 6379, "second": 6380}  # By recorder.
PORT = PORTS["redis"]

FIRST = Recorder("redis", BACKENDS, {})
SECOND = Recorder("second", ["backend0"], {
    "kind": "command",
    "cut": ["beaver-redis", "cut", "--port", str(PORTS["second"])],
    "collect": ["beaver-redis", "collect", "--port", str(PORTS["second"])]})


def across_backends(context: Context) -> Workload:
    lab = context.lab
    own = Flow(lab, "backend1", LOOPBACK, PORT)
    return RedisChains(context, [FIRST], {
        "client": _in_turn("client", flows_to_vips(lab, "client", [VIP, VIP6], PORT)),
        "between": _in_turn("between", [
            Flow(lab, "backend2", LOOPBACK if to == "backend2" else address_of(to), PORT, uses=200)
            for to in LASTING_BACKENDS]),
        "own-vip": _in_turn("own-vip", [own, *flows_to_vips(lab, "backend1", [VIP], PORT)]),
        "pub-sub": _by_messages("pub-sub", lab),
    })


def over_loopback(context: Context) -> Workload:
    """A local client of two servers on one backend, each with a recorder of its own."""
    return RedisChains(context, [FIRST, SECOND], {
        "loopback": _in_turn("loopback", [Flow(context.lab, "backend0", LOOPBACK, port)
                                          for port in PORTS.values()])})


def _set_bit(chain: str, number: int) -> Command:
    return ["SETBIT", f"{chain}:{number // PAGE}", number % PAGE, 1]


def _in_turn(chain: str, flows: list[Flow]) -> Write:
    turns = itertools.cycle(flows)

    def write(number: int) -> Server:
        with next(turns).use() as connection:
            name = call(connection, _set_bit(chain, number), ["GET", "name"])
        return Server(*name.decode().split("/"))

    return write


def _by_messages(chain: str, lab: Lab) -> Write:
    """One backend writes to a second and publishes there. A third hears that, and is next."""
    hops = []
    for turn in (0, 2, 1):
        writer, server, hearer = LASTING_BACKENDS[turn:] + LASTING_BACKENDS[:turn]
        hops.append((server, Flow(lab, writer, address_of(server), PORT),
                     Flow(lab, hearer, address_of(server), PORT)))

    def write(number: int) -> Server:
        server, publisher, subscriber = hops[number % len(hops)]
        with subscriber.use() as hearing, publisher.use() as writing:
            if hearing.is_new:
                call(hearing, ["SUBSCRIBE", chain])
            if not writing.is_new:  # The last write's answers. Only its message was waited for.
                receive(writing)
                receive(writing)
            send(writing, _set_bit(chain, number), ["PUBLISH", chain, number])
            while int(receive(hearing)[2]) != number:
                pass
        return Server(server, FIRST.name)

    return write


class Bits:
    def __init__(self, chain: str, keys: dict[str, bytes]) -> None:
        self._pages = {int(key.partition(":")[2]): value.ljust(PAGE // 8, b"\0")
                       for key, value in keys.items() if key.startswith(f"{chain}:")}

    def highest(self) -> int:
        end = (max(self._pages, default=-1) + 1) * PAGE
        return next(filter(self.holds, reversed(range(end))), 0)

    def holds(self, number: int) -> bool:
        page = self._pages.get(number // PAGE)
        return page is not None and bool(page[number % PAGE // 8] & 0x80 >> number % 8)


class RedisChains(Workload):
    def __init__(self, context: Context, recorders: list[Recorder],
                 writes: dict[str, Write]) -> None:
        self.recorders = recorders
        self.ports = [PORT]
        self._context = context
        self._chains = [Chain(context, name, write) for name, write in writes.items()]
        self._first_pages = dict.fromkeys(writes, 0)
        self._servers = {
            Server(backend, each.name): Flow(context.lab, backend, LOOPBACK, PORTS[each.name])
            for each in recorders for backend in each.backends}

    def start(self) -> None:
        lab = self._context.lab
        for server in self._servers:
            if server.recorder != FIRST.name:  # The lab has started that one.
                lab.spawn(server.backend, server.recorder, "redis-server", "--save", "",
                          "--port", str(PORTS[server.recorder]),
                          "--dir", str(lab.folder / server.backend),
                          "--dbfilename", f"{server.recorder}.rdb")
        self._context.threads.wait_for(self._name_servers)
        self._restorer = Restorer(self._context)
        for chain in self._chains:
            chain.start()

    def progress(self) -> dict[str, int]:
        return {f"the Redis chain {chain.name}": chain.confirmed for chain in self._chains}

    def audit(self, snapshot: Snapshot) -> None:
        if not snapshot.folder:
            return  # So only the thread that exports uses the restorer.
        backends = snapshot.backends
        data = {server: self._restorer.load(snapshot.folder / str(server))
                for server in self._servers if server.recorder in backends.get(server.backend, {})}
        for server, keys in data.items():
            require(keys.get("name") == str(server).encode(),
                    f"{server} holds the data of {keys.get('name')!r}")
        for chain in self._chains:
            chain.audit(snapshot, {server: Bits(chain.name, keys) for server, keys in data.items()},
                        look_back=PAGE)

    def between_snapshots(self) -> None:
        for chain in self._chains:
            old = range(self._first_pages[chain.name], chain.confirmed // PAGE - 1)
            if old:
                with contextlib.suppress(OSError):  # Then the next call tries again.
                    for flow in self._servers.values():
                        with flow.use() as connection:
                            call(connection, ["DEL", *(f"{chain.name}:{page}" for page in old)])
                    self._first_pages[chain.name] = old.stop

    def _name_servers(self) -> str:
        for server, flow in self._servers.items():
            try:
                with flow.use() as connection:
                    call(connection, ["SET", "name", str(server)])
            except OSError as error:
                return f"{server} does not answer: {error}"
        return ""
