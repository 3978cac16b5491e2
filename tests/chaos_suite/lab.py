"""The lab's hosts, and how to run programs and open sockets on them."""

import contextlib
import ctypes
import os
import socket
import struct
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from .errors import SetupError, Violation, require
from .threads import PATIENCE

GROUP = "web"
VIP = "203.0.113.10"
VIP6 = "2001:db8:100::10"
CONTROL_SUBNET = "198.18.2.0/24"
SLBS = ["slb0", "slb1"]
# Only these backends start connections. Out of the group a backend is an outside host, and one
# that is nearer than tau_min allows. So the spare, which is the one to be removed, only answers.
LASTING_BACKENDS = ["backend0", "backend1", "backend2"]
SPARE = "backend3"
BACKENDS = [*LASTING_BACKENDS, SPARE]

CALL_TIMEOUT = 0.5  # Seconds until a client gives up, not knowing its request's fate.

_libc = ctypes.CDLL(None, use_errno=True)

Finished = subprocess.CompletedProcess[str]


def address_of(backend: str) -> str:
    return f"198.18.1.{10 + BACKENDS.index(backend)}"


def ipv6_address_of(backend: str) -> str:
    return f"2001:db8:1::{10 + BACKENDS.index(backend)}"


def _enter_network(namespace: int) -> None:
    if _libc.setns(namespace, 0) != 0:
        raise SetupError(f"setns: {os.strerror(ctypes.get_errno())}")


class Lab:
    """It needs tests/isolate, which also removes it."""

    def __init__(self, build: Path, controllers: int) -> None:
        self.build = build
        self.folder = Path(os.environ["BEAVER_LAB_DIR"]) / "default"
        self.controller_count = controllers
        self.controllers: list[str] = []
        self._environment = {**os.environ, "BEAVER_LAB_TIMEOUT": f"{PATIENCE}s"}

    def up(self, app: str = "redis", backends: int = len(BACKENDS)) -> None:
        self.command("up", "--app", app, "--slbs", str(len(SLBS)), "--backends", str(backends),
                     "--controllers", str(self.controller_count))
        sockets = self.run("client", "printenv", "BEAVER_CONTROLLER").strip()
        self._environment["BEAVER_CONTROLLER"] = sockets
        self.controllers = [Path(path).parent.name for path in sockets.split(",")]

    def command(self, *words: str, stdin: str = "", error: type[Exception] = SetupError) -> str:
        """Runs beaver-lab, and raises `error` if it fails."""
        done = self._finish([str(self.build / "bin/beaver-lab"), *words], stdin)
        if done.returncode != 0:
            raise error(f"beaver-lab {' '.join(words)}: {done.stderr.strip()}")
        return done.stdout

    def run(self, host: str, *command: str, stdin: str = "") -> str:
        return self.command("exec", host, "--", *command, stdin=stdin)

    def try_run(self, host: str, *command: str, stdin: str = "") -> Finished:
        return self._finish([str(self.build / "bin/beaver-lab"), "exec", host, "--", *command],
                            stdin)

    def ip(self, host: str, *lines: str) -> None:
        self.run(host, "ip", "-batch", "-", stdin="\n".join(lines) + "\n")

    def spawn(self, host: str, name: str, *command: str) -> None:
        """Starts a program that must last, with a log and a pid file like the lab's own."""
        with (self.folder / host / f"{name}.log").open("a") as log:
            child = subprocess.Popen(
                [self.build / "bin/beaver-lab", "exec", host, "--", *command],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
        (self.folder / host / f"{name}.pid").write_text(f"{child.pid}\n")

    def ctl(self, *words: str, stdin: str = "") -> Finished:
        """Runs beaverctl. Amid faults it may fail or be rejected, but not crash or hang."""
        done = self._finish([str(self.build / "bin/beaverctl"), *words], stdin)
        _check_ctl_exit(words[0], done.returncode, done.stderr)
        return done

    def try_ctl(self, *words: str, stdin: str = "") -> str:
        """Returns what went wrong, if anything."""
        done = self.ctl(*words, stdin=stdin)
        return f"beaverctl {' '.join(words)} fails: {done.stderr}" if done.returncode else ""

    def ctl_lines(self, *words: str) -> Iterator[str]:
        """As `ctl`, but gives each line of the output as it comes."""
        with subprocess.Popen([self.build / "bin/beaverctl", *words], env=self._environment,
                              stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                              stderr=subprocess.PIPE, text=True) as child:
            assert child.stdout and child.stderr
            limit = threading.Timer(2 * PATIENCE, child.kill)
            limit.daemon = True
            limit.start()
            yield from child.stdout
            errors = child.stderr.read()
            require(limit.is_alive(), f"beaverctl {' '.join(words)} hangs")
            limit.cancel()
        _check_ctl_exit(words[0], child.returncode, errors)

    @contextlib.contextmanager
    def running_ctl(self, *words: str, stdin: int | IO[bytes] = subprocess.DEVNULL
                    ) -> Iterator[subprocess.Popen[bytes]]:
        """Runs beaverctl beside the block, which must read its pipes and judge its exit code."""
        with subprocess.Popen([self.build / "bin/beaverctl", *words], env=self._environment,
                              stdin=stdin, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
            limit = threading.Timer(2 * PATIENCE, child.kill)
            limit.daemon = True
            limit.start()
            yield child
            require(limit.is_alive(), f"beaverctl {' '.join(words)} hangs")
            limit.cancel()

    def connect(self, host: str, address: str, port: int,
                timeout: float = CALL_TIMEOUT) -> socket.socket:
        """A TCP connection from `host`. Closing resets it, so nothing is sent afterwards."""
        with open("/proc/thread-self/ns/net") as own, \
                open(f"/run/netns/beaver.{self.folder.name}.{host}") as other:
            _enter_network(other.fileno())
            try:
                link = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
            finally:
                _enter_network(own.fileno())
        link.settimeout(timeout)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        try:
            link.connect((address, port))
        except OSError:
            link.close()
            raise
        return link

    def _finish(self, command: list[str], stdin: str) -> Finished:
        try:
            return subprocess.run(command, input=stdin, capture_output=True, text=True,
                                  env=self._environment, timeout=2 * PATIENCE)
        except subprocess.TimeoutExpired:
            raise Violation(f"{' '.join(command)} hangs") from None


def _check_ctl_exit(verb: str, code: int, errors: str) -> None:
    if code not in (0, 1, 3):
        kind = SetupError if code == 2 else Violation
        raise kind(f"beaverctl {verb} ended with {code}: {errors.strip()}")
