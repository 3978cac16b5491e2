"""Watches, which compete with the snapshots for ids and recorders."""

import json
import time

from ..snapshot import Request, Snapshot
from .fault import Injection


def watch_states(fault: Injection) -> None:
    recorders = [name for name, each in fault.context.services.recorders.items()
                 if name == "kernel" or each.settings.get("kind") == "app"]
    _watch_until(fault, recorders, rate=200, least=20)


def watch_with_saves(fault: Injection) -> None:
    """Runs the command recorders too, whose files a watch discards."""
    _watch_until(fault, list(fault.context.services.recorders), rate=10, least=1)


def _watch_until(fault: Injection, recorders: list[str], rate: int, least: int) -> None:
    """Watches again until `least` states are audited, as other faults may spoil a whole watch."""
    request = Request(fault.chance.choice(["scheduled", "immediate"]), fault.chance.random() < 0.5,
                      tuple(recorders))
    fault.log(f"runs with {' '.join(request.flags()[2:])}")
    audited = 0

    def watch_once() -> str:
        nonlocal audited
        count, last_words = _watch(fault, request, rate)
        audited += count
        return "" if audited >= least else f"watches have accepted only {audited}: {last_words}"

    fault.context.threads.wait_for(watch_once)


def _watch(fault: Injection, request: Request, rate: int) -> tuple[int, str]:
    """Audits each state. Returns their number, and the watch's totals."""
    asked, count, line = time.time(), 0, ""
    for line in fault.context.lab.ctl_lines("watch", *request.flags(), "--state", "--rate",
                                            str(rate), "--for", f"{fault.length * 1000:.0f}ms"):
        if report := json.loads(line).get("snapshot"):
            fault.auditor.audit(Snapshot(request, report, asked, time.time()))
            fault.context.tally.add("watch states audited")
            count += 1
    return count, line.strip()
