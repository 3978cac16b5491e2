"""Connections that are made again after any error."""

import contextlib
import functools
import io
import socket
from collections.abc import Iterator

from ..lab import CALL_TIMEOUT, Lab


class Connection:
    def __init__(self, link: socket.socket) -> None:
        self.is_new = True
        self._link = link
        self._reader: io.BufferedReader = link.makefile("rb")

    def send(self, data: bytes) -> None:
        self._link.sendall(data)

    def read(self, size: int) -> bytes:
        data = self._reader.read(size)
        if len(data) < size:
            raise ConnectionError("the server hung up")
        return data

    def read_line(self) -> bytes:
        line = self._reader.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError("the server hung up")
        return line[:-2]

    def close(self) -> None:
        self._reader.close()
        self._link.close()


class Flow:
    """With `uses`, it moves to a new connection after so many, and so to another backend."""

    def __init__(self, lab: Lab, host: str, address: str, port: int, uses: int = 0,
                 timeout: float = CALL_TIMEOUT) -> None:
        self._connect = functools.partial(lab.connect, host, address, port, timeout)
        self._uses = uses
        self._used = 0
        self._connection: Connection | None = None

    @contextlib.contextmanager
    def use(self) -> Iterator[Connection]:
        if self._uses and self._used == self._uses:
            self.close()
        self._connection = self._connection or Connection(self._connect())
        self._connection.is_new = self._used == 0
        self._used += 1
        try:
            yield self._connection
        except OSError:
            self.close()  # Or a late answer would pass for the next one's.
            raise

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection, self._used = None, 0


def flows_to_vips(lab: Lab, host: str, vips: list[str], port: int) -> list[Flow]:
    """Enough to reach every backend, some brief and some outlasting a removal_delay."""
    return [Flow(lab, host, vips[index % len(vips)], port, uses)
            for index, uses in enumerate([5, 11, 23, 47, 101, 211, 307, 401, 503, 601])]
