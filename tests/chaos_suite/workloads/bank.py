"""tests/apps/bank.cc on every backend, a chain of withdrawals from outside, and the books."""

import collections
import dataclasses
import itertools
import struct

from ..context import Context
from ..errors import require
from ..lab import BACKENDS, LASTING_BACKENDS, VIP
from ..services import Recorder
from ..snapshot import Json, Snapshot
from .chain import Chain, Server
from .flows import flows_to_vips
from .workload import Workload

PROCESSES = 2
# As in tests/apps/bank_protocol.h.
PORT = 9200
OPENING_BALANCE = 1_000_000
REQUEST = struct.Struct("=iiq16s")
WITHDRAW = 0
OUTSIDE_STREAM = "100"
OWNERS = {str(stream): LASTING_BACKENDS[stream // (2 * PROCESSES)]
          for stream in range(2 * PROCESSES * len(LASTING_BACKENDS))}

OUTSIDE_CHANNEL = "client"


class Books:
    """One backend's, over all its processes."""

    def __init__(self, backend: str, states: dict[str, Json]) -> None:
        self.sent: collections.Counter[str] = collections.Counter()
        self.received: collections.Counter[str] = collections.Counter()
        self.unanswered = 0
        self.highest: dict[str, collections.Counter[str]] = collections.defaultdict(
            collections.Counter)
        for name, state in states.items():
            if name.startswith("bank."):
                self._add(f"{backend}/{name}", state["counters"])

    def _add(self, process: str, counters: Json) -> None:
        balance = 0
        for entry in counters["entries"]:
            name, key, value = entry["map"], entry["key"], entry["value"]
            if name == "balance":
                balance += value
            elif name == "unanswered":
                self.unanswered += value
            elif name.startswith("last_"):
                self.highest[name][key] = max(self.highest[name][key], value)
        due = OPENING_BALANCE - sum(counters["sent"].values()) + sum(counters["received"].values())
        require(balance == due, f"{process} has a balance of {balance}, and should have {due}")
        self.sent.update(counters["sent"])
        self.received.update(counters["received"])


@dataclasses.dataclass(frozen=True)
class UpTo:
    """The books keep only a stream's highest number."""

    last: int

    def highest(self) -> int:
        return self.last

    def holds(self, number: int) -> bool:
        return number <= self.last


class Bank(Workload):
    def __init__(self, context: Context) -> None:
        self.recorders = [
            Recorder("bank", BACKENDS, {"kind": "app", "processes": PROCESSES}, PROCESSES)]
        self.ports = [PORT]
        self._context = context
        self._flows = itertools.cycle(flows_to_vips(context.lab, "client", [VIP], PORT))
        self._chain = Chain(context, "withdrawals", self._withdraw)
        self._answered = dict.fromkeys(OWNERS, 0)  # By stream, as of the latest export.

    def start(self) -> None:
        lab = self._context.lab
        for (index, backend), process in itertools.product(enumerate(BACKENDS), range(PROCESSES)):
            lab.spawn(backend, f"bank{process}", "env", f"LD_LIBRARY_PATH={lab.build / 'lib'}",
                      str(lab.build / "test-bin/bank"), str(index), str(process), "--survive")
        self._context.threads.wait_for(self._check_listening)
        self._chain.start()

    def progress(self) -> dict[str, int]:
        return {"the bank's client": self._chain.confirmed,
                **{f"the bank's stream {stream:>2}": n for stream, n in self._answered.items()}}

    def audit(self, snapshot: Snapshot) -> None:
        if not snapshot.request.wants("bank"):
            return
        books = {name: Books(name, states) for name, states in snapshot.backends.items()}
        self._chain.audit(
            snapshot, {Server(name, "bank"): UpTo(own.highest["last_withdrawn"][OUTSIDE_STREAM])
                       for name, own in books.items()}, look_back=100)
        _audit_transfers(books)
        _audit_money(books, snapshot)
        if snapshot.folder:
            for own in books.values():
                for key, number in own.highest["last_answered"].items():
                    stream = key.split()[0]
                    self._answered[stream] = max(self._answered[stream], number)

    def _withdraw(self, number: int) -> Server:
        with next(self._flows).use() as connection:
            connection.send(
                REQUEST.pack(WITHDRAW, int(OUTSIDE_STREAM), number, OUTSIDE_CHANNEL.encode()))
            return Server(BACKENDS[int(connection.read(1))], "bank")

    def _check_listening(self) -> str:
        self._context.processes.check()
        for backend in BACKENDS:
            listeners = self._context.lab.run(backend, "ss", "-Hltn", f"sport = {PORT}")
            if len(listeners.splitlines()) < PROCESSES:
                return f"the bank on {backend} does not listen"
        return ""


def _audit_transfers(books: dict[str, Books]) -> None:
    """A withdrawal leads to its deposit, and the deposit to its answer."""
    for backend, own in books.items():
        for stream, number in own.highest["last_deposited"].items():
            if owner := books.get(OWNERS[stream]):
                require(number <= owner.highest["last_withdrawn"][stream],
                        f"{backend} has deposit {number} of stream {stream}, which "
                        f"{OWNERS[stream]} has not withdrawn")
        for key, number in own.highest["last_answered"].items():
            stream, digit = key.split()
            payee = BACKENDS[int(digit)]
            if payee in books:
                require(number <= books[payee].highest["last_deposited"][stream],
                        f"{backend} has the answer to deposit {number} of stream {stream}, which "
                        f"{payee} lacks")


def _audit_money(books: dict[str, Books], snapshot: Snapshot) -> None:
    """None is made, and none is missing but what is in flight or was lost with its call."""
    if len(books) < len(BACKENDS):
        return
    in_flight = sum(own.sent.total() - own.received.total() for own in books.values())
    routes = snapshot.report["in_flight"]
    for route in routes:
        require(route["amount"] >= 0, f"more was received than sent: {route}")
    reported = sum(route["amount"] for route in routes)
    require(reported == in_flight, f"it reports {reported} in flight, and the books {in_flight}")
    missing = in_flight - sum(own.sent[OUTSIDE_CHANNEL] for own in books.values())
    unanswered = sum(own.unanswered for own in books.values())
    require(0 <= missing <= unanswered,
            f"the books are short of {missing}, with {unanswered} in unanswered transfers")
