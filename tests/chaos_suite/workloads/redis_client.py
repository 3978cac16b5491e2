"""As much of Redis's protocol as the chains need, and a server that loads exported files."""

import shutil
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from ..context import Context
from ..errors import SetupError, Violation
from ..threads import PATIENCE
from .flows import Connection

Command = list[str | int | bytes]


class Refusal(Exception):
    """Redis answered with an error."""


def send(connection: Connection, *commands: Command) -> None:
    data = b""
    for command in commands:
        words = [word if isinstance(word, bytes) else str(word).encode() for word in command]
        data += b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)
    connection.send(data)


def receive(connection: Connection) -> Any:
    line = connection.read_line()
    kind, rest = line[:1], line[1:]
    if kind == b"-":
        raise Refusal(rest.decode())
    if kind == b"*":
        return [receive(connection) for _ in range(int(rest))]
    if kind == b"$":
        return None if rest == b"-1" else connection.read(int(rest) + 2)[:-2]
    return int(rest) if kind == b":" else rest


def call(connection: Connection, *commands: Command) -> Any:
    """Returns the last command's answer."""
    send(connection, *commands)
    return [receive(connection) for _ in commands][-1]


class Restorer:
    """A real Redis, outside the lab. One thread at a time may use it."""

    def __init__(self, context: Context) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="restore-", dir=context.scratch))
        path = self._folder / "redis.sock"
        self._server = subprocess.Popen(
            ["redis-server", "--port", "0", "--unixsocket", path, "--dir", self._folder,
             "--save", "", "--enable-debug-command", "yes"], stdout=subprocess.DEVNULL)
        link = socket.socket(socket.AF_UNIX)
        context.threads.wait_for(lambda: "no Redis starts" if link.connect_ex(str(path)) else "")
        link.settimeout(PATIENCE)
        self._connection = Connection(link)

    def load(self, file: Path) -> dict[str, bytes]:
        if self._server.poll() is not None:
            raise SetupError("the Redis that loads exports has ended")
        shutil.copyfile(file, self._folder / "dump.rdb")
        try:
            keys = call(self._connection, ["DEBUG", "RELOAD", "NOSAVE"], ["KEYS", "*"])
        except (Refusal, ConnectionError) as error:
            raise Violation(f"Redis cannot load {file}: {error}") from None
        values = call(self._connection, ["MGET", *keys]) if keys else []
        return {key.decode(): value for key, value in zip(keys, values)}
