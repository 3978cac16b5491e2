"""Signals to Beaver's daemons. The services beside them run on."""

import os
import signal

from ..errors import Violation
from ..lab import SLBS
from ..processes import is_alive
from ..snapshots import WITH_LEFT_OUT
from .fault import Injection


def kill(fault: Injection) -> None:
    _end_and_start(fault, signal.SIGKILL)


def terminate(fault: Injection) -> None:
    _end_and_start(fault, signal.SIGTERM)


def leave_out(fault: Injection) -> None:
    _end_and_start(fault, signal.SIGKILL, until_more=WITH_LEFT_OUT)


def pause(fault: Injection) -> None:
    pid = fault.context.processes.daemon_pid(fault.find_host())
    os.kill(pid, signal.SIGSTOP)
    fault.hold()
    os.kill(pid, signal.SIGCONT)


def _end_and_start(fault: Injection, number: signal.Signals, until_more: str = "") -> None:
    context, host = fault.context, fault.find_host()
    with context.processes.ending(host) as pid:
        os.kill(pid, number)
        context.threads.wait_for(lambda: f"{host} outlives {number.name}" if is_alive(pid) else "")
        if host in SLBS and fault.chance.random() < 0.5:
            fault.log("loses its route")
            context.lab.command("stop", host)
        fault.hold(until_more)
        fault.log("starts it again")
        context.lab.command("start", host, error=Violation)
