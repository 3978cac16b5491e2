"""Independent PostgreSQL servers, between whose accounts a client moves money.

Write 2t - 1 of the chain is the withdrawal of transfer t, and write 2t is its deposit on another
shard. Each is a transaction that changes a balance and adds an entry to that shard's ledger.
"""

import contextlib
import random
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..context import Context
from ..errors import Violation, require
from ..lab import VIP
from ..workloads.flows import Connection
from .database import LIVE, Backup, Database
from .postgres_client import query

ACCOUNTS = 10  # On each shard.
OPENING_BALANCE = 1_000_000
TORN_DUMPS = "sets of pg_dumps with a deposit that lacks its withdrawal"  # In the tally.

SCHEMA = f"""
    create table accounts (id int primary key, balance bigint);
    create table ledger (transfer int primary key, account int, amount int);
    insert into accounts select generate_series(1, {ACCOUNTS}), {OPENING_BALANCE}"""
BOOKING = """
    with entry as (insert into ledger values ({}, {}, {}) on conflict do nothing returning *)
    update accounts set balance = balance + amount from entry where id = account"""


class Entry(NamedTuple):
    transfer: int
    account: int
    amount: int  # Negative for a withdrawal.

    @property
    def write(self) -> int:
        return 2 * self.transfer - (self.amount < 0)


def _unfunded(entries: list[Entry]) -> list[int]:
    """The transfers that have a deposit and no withdrawal."""
    return sorted({each.transfer for each in entries if each.amount > 0}
                  - {each.transfer for each in entries if each.amount < 0})


class Postgres(Database):
    program = "postgres"
    first_port = 5432
    calm_backups = 2

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._flows = self.flows()

    def set_up(self) -> None:
        for port in self.ports:
            self._ask(port, SCHEMA)
            self.mark(port, LIVE)

    def write(self, number: int) -> None:
        port, entry = self._plan(number)
        with self._flows[port].use() as connection:
            query(connection, BOOKING.format(*entry))

    def mark(self, port: int, mark: str) -> None:
        self._ask(port, f"comment on database postgres is '{mark}'")

    def read_mark(self, connection: Connection) -> str:
        return query(connection, "select shobj_description(oid, 'pg_database') from pg_database "
                                 "where datname = 'postgres'")[0][0]

    @contextlib.contextmanager
    def calm_load(self) -> Iterator[None]:
        dumper = self.context.threads.start(self._dump_each_shard)
        yield
        self.context.threads.join(dumper)

    def audit_restored(self, backup: Backup) -> None:
        entries = [entry for port in self.ports for entry in self._read_books(port)]
        if unfunded := _unfunded(entries):
            raise Violation(f"the transfers {unfunded[:5]} have a deposit and no withdrawal")
        backup.audit({entry.write for entry in entries})
        under_way = self._plan(backup.most)[1].amount if backup.most % 2 else 0
        change = sum(entry.amount for entry in entries)
        require(change == under_way, f"the money has changed by {change}, not by {under_way}")

    def audit_run(self) -> None:
        require(self.context.tally.read()[TORN_DUMPS],
                "too little load to tell: even separate pg_dumps show no deposit too early")

    def _plan(self, number: int) -> tuple[int, Entry]:
        """Gives that write's port and entry."""
        transfer = (number + 1) // 2
        chance = random.Random(transfer)
        source, target = chance.sample(self.ports, 2)
        account, amount = chance.randint(1, ACCOUNTS), chance.randint(1, 100)
        if number % 2:
            return source, Entry(transfer, account, -amount)
        return target, Entry(transfer, account, amount)

    def _ask(self, port: int, text: str) -> list[list[str]]:
        with self.connect(port) as connection:
            return query(connection, text)

    def _read_books(self, port: int) -> list[Entry]:
        """Returns the ledger, once the balances are found to agree with it."""
        entries = [Entry(*map(int, row)) for row in self._ask(port, "table ledger")]
        due = dict.fromkeys(range(1, ACCOUNTS + 1), OPENING_BALANCE)
        for entry in entries:
            due[entry.account] += entry.amount
        balances = {int(row[0]): int(row[1]) for row in self._ask(port, "table accounts")}
        require(balances == due, f"port {port} has the balances {balances}, and its ledger {due}")
        return entries

    def _dump_each_shard(self) -> None:
        """The control: backups that are taken with no common cut must fail the audit."""
        entries = []
        for port in self.ports:
            dump = self.context.lab.run("client", "pg_dump", "-h", VIP, "-p", str(port), "-U",
                                        "postgres", "--data-only", "--table", "ledger")
            entries += [Entry(*map(int, row))
                        for row in re.findall(r"^(\d+)\t(\d+)\t(-?\d+)$", dump, re.MULTILINE)]
        self.context.tally.add("sets of pg_dumps", *([TORN_DUMPS] if _unfunded(entries) else []))
