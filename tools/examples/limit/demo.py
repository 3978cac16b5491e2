"""One rate limit as demand moves and the fleet splits, beside a fixed 1/n split.

Two labs get the same traffic. In the second the SLBs can reach nobody, so each keeps 1/n.
Usage: demo.py BUILD-FOLDER
"""

import contextlib
import json
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import plot
from traffic import BINS_A_SECOND, LIMIT, PHASES, PORT, SLBS, vip_through

_SLBS = [f"slb{number}" for number in range(SLBS)]


class Lab:
    def __init__(self, build: Path, name: str) -> None:
        self._program = str(build / "bin/beaver-lab")
        self._name = f"{name}-{os.getpid()}"

    def command(self, verb: str, *words: str) -> list[str]:
        return [self._program, verb, "--name", self._name, *words]

    def run(self, verb: str, *words: str, stdin: str = "") -> str:
        return subprocess.run(self.command(verb, *words), input=stdin, text=True, check=True,
                              stdout=subprocess.PIPE).stdout

    def on(self, host: str, *words: str, stdin: str = "") -> str:
        return self.run("exec", host, "--", *words, stdin=stdin)

    def up(self, controllers: int) -> None:
        self.run("up", "--slbs", str(SLBS), "--backends", "1", "--app", "none",
                 "--controllers", str(controllers))
        self.on("client", "beaverctl", "apply", "-f", "-", stdin=json.dumps({"groups": [{
            "name": "web",
            "services": [{"vip": vip_through(slb), "protocol": "udp", "port": PORT}
                         for slb in range(SLBS)],
            "backends": [{"name": "backend0", "address": "198.18.1.10"}],
            "limits": [{"name": "flood", "packets": f"{LIMIT}/s"}]}]}))
        for slb in range(SLBS):
            self.on("router", "ip", "route", "add", vip_through(slb), "via", f"198.18.0.{10 + slb}")
        _await("one view", lambda: self.limits().count(f"{SLBS} of {SLBS}") == SLBS)

    def down(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        self.run("down")

    def limits(self) -> str:
        return self.on("client", "beaverctl", "limits")

    def panics(self, slb: str) -> bool:
        metrics = self.on(slb, "curl", "-sS", "127.0.0.1:7431/metrics")
        return 'beaver_limiter_view_size{group="web"} 0' in metrics

    def start_traffic(self, host: str, verb: str, start: float) -> "subprocess.Popen[bytes]":
        script = str(Path(__file__).with_name("traffic.py"))
        return subprocess.Popen(
            self.command("exec", host, "--", sys.executable, script, verb, str(start)),
            stdout=subprocess.PIPE)


def _await(what: str, condition: Callable[[], bool]) -> None:
    end = time.monotonic() + 30
    while not condition():
        if time.monotonic() > end:
            sys.exit(f"demo: gave up waiting for {what}")
        time.sleep(0.2)


def _measure(shared: Lab, fixed: Lab) -> list[list[int]]:
    fixed.run("cut", *_SLBS, "--from", *_SLBS, "controller0")
    _await("the fixed split", lambda: all(map(fixed.panics, _SLBS)))
    start = time.time() + 1
    receivers = [lab.start_traffic("backend0", "receive", start) for lab in (shared, fixed)]
    senders = [lab.start_traffic("client", "send", start) for lab in (shared, fixed)]
    for phase in PHASES:
        time.sleep(max(start + phase.start - time.time(), 0))
        if phase.partitioned:
            shared.run("cut", "slb0", "controller1", "--from", *_SLBS[1:], "controller0")
        else:
            shared.run("heal")
        time.sleep(max(start + phase.end - 0.5 - time.time(), 0))
        print(f"== {phase.title}\n\n$ beaverctl limits\n{shared.limits()}", flush=True)
    for sender in senders:
        sender.communicate()
    return [json.loads(receiver.communicate()[0]) for receiver in receivers]


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    build = Path(sys.argv[1]).resolve()
    shared, fixed = Lab(build, "shared"), Lab(build, "fixed")
    print(f"Two labs of {SLBS} SLBs, each with a limit of {LIMIT} packets a second.\n", flush=True)
    with contextlib.ExitStack() as labs:
        for lab, controllers in ((shared, 2), (fixed, 1)):
            labs.callback(lab.down)
            lab.up(controllers)
        rates = _measure(shared, fixed)

    print(f"{'Delivered a second, in the last 2 s':36}{'SHARED':>8}{'FIXED 1/n':>11}")
    for phase in PHASES:
        last = slice((phase.end - 2) * BINS_A_SECOND, phase.end * BINS_A_SECOND)
        print(f"{phase.title:36}{statistics.mean(rates[0][last]):8.0f}"
              f"{statistics.mean(rates[1][last]):11.0f}")
    picture = build / "limit.svg"
    picture.write_text(plot.draw({"shared by demand": rates[0], "fixed 1/n": rates[1]}), "utf-8")
    print(f"\nThe labs are down. The plot is {picture}.")


if __name__ == "__main__":
    main()
