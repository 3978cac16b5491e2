"""Takes, audits, copies and deletes a database's backups."""

import contextlib
import json
import re
import shutil
import time
from collections.abc import Iterator

from ..errors import Violation, require
from ..lab import GROUP, Finished
from ..snapshot import Request, Snapshot
from ..wholeness import audit_files
from .database import Backup, Database
from .writer import Writer

CALM = "under full load, with no fault"
FAULTY = "amid and after faults"
LEAST_SUCCESS = 0.95  # Of the calm commands.
FEWEST_JUDGED = 20


class Backups:
    def __init__(self, database: Database, writer: Writer) -> None:
        self.accepted: list[Backup] = []
        self._database = database
        self._writer = writer
        self._context = database.context

    def take(self, weather: str) -> str:
        """Runs one command with the default flags. Returns why it failed, if it did."""
        asked, least = time.monotonic(), self._writer.confirmed
        done = self._context.lab.ctl("snapshot", "--group", GROUP)
        most = self._writer.confirmed + 1
        verdict = done.stdout.partition("\n")[0]
        require((done.returncode == 0) == verdict.endswith(" accepted"),
                f"beaverctl snapshot exits with {done.returncode} for {done.stdout}")
        outcome = " ".join([*done.stderr.split(), verdict])
        self._context.snapshot_log.write(f"{weather}, {time.monotonic() - asked:.2f} s: {outcome}")
        self._count(weather, done)
        if done.returncode:
            return f"no snapshot is accepted: {outcome}"
        name = verdict.split()[0]
        folder = self._context.scratch / f"export-{name.partition('/')[2]}"
        self.accepted.append(Backup(name, folder, least, most))
        return ""

    def audit_exports(self) -> None:
        for backup in self.accepted:
            self._audit_export(backup)
            self._context.tally.add("exports audited")

    def audit_success_rate(self) -> None:
        counts = self._context.tally.read()
        asked, accepted = (counts[f"snapshots {CALM}: {what}"] for what in ("commands", "accepted"))
        require(asked < FEWEST_JUDGED or accepted >= LEAST_SUCCESS * asked,
                f"only {accepted} of {asked} snapshots were accepted {CALM}")

    @contextlib.contextmanager
    def blaming(self, backup: Backup, when: str) -> Iterator[None]:
        """Names the backup in any violation, and keeps its export."""
        try:
            yield
        except (Violation, ConnectionError, TimeoutError) as error:
            backup.folder.rename(backup.folder.with_name("offending-export"))
            raise Violation(f"{backup.id}, {when}: {error}") from None

    def copy(self, backup: Backup, name: str) -> None:
        """Runs `beaverctl export ID - | beaverctl import - --name NAME`."""
        lab = self._context.lab
        with lab.running_ctl("export", backup.id, "-") as source:
            assert source.stdout and source.stderr
            with lab.running_ctl("import", "-", "--name", name, stdin=source.stdout) as target:
                source.stdout.close()
                errors = target.communicate()[1] + source.stderr.read()
        require(source.returncode == target.returncode == 0,
                f"{backup.id} cannot be exported and imported: {errors.decode()}")
        self._context.tally.add("backups exported and imported")

    def delete_all(self) -> None:
        """Those that restores and imports have made, too. The lab's store is in memory."""
        for backup in self.accepted:
            shutil.rmtree(backup.folder)
        self.accepted.clear()
        self._context.threads.wait_for(self._empty_store)

    def _empty_store(self) -> str:
        lab = self._context.lab
        done = lab.ctl("list", "-o", "json")
        if done.returncode:
            return f"beaverctl list fails: {done.stderr}"
        return "".join(lab.try_ctl("delete", each["id"])
                       for each in json.loads(done.stdout)["snapshots"])

    def _count(self, weather: str, done: Finished) -> None:
        retries = re.findall(r"^\S+ rejected\W+(\w+).*; trying again$", done.stderr, re.MULTILINE)
        names = ["commands", *["tries"] * (1 + done.stderr.count("; trying again")),
                 *(f"tries again after {reason}" for reason in retries),
                 *["accepted"] * (done.returncode == 0)]
        self._context.tally.add(*(f"snapshots {weather}: {name}" for name in names))

    def _audit_export(self, backup: Backup) -> None:
        lab = self._context.lab
        self._context.threads.wait_for(lambda: lab.try_ctl("export", backup.id, str(backup.folder)))
        with self.blaming(backup, "as exported"):
            shown = lab.ctl("show", backup.id, "-o", "json")
            require(shown.returncode == 0, f"beaverctl show fails: {shown.stderr}")
            snapshot = Snapshot(Request("scheduled"), json.loads(shown.stdout), 0, 0)
            require(sorted(snapshot.backends) == self._database.backends,
                    f"it has only {sorted(snapshot.backends)}")
            audit_files(snapshot, backup.folder)
            self._database.audit_export(backup)
