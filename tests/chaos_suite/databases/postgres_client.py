"""As much of PostgreSQL's protocol as simple queries need, for a user who is trusted."""

import struct

from ..workloads.flows import Connection

PROTOCOL = 3 << 16

Row = list[str]


class QueryError(ConnectionError):
    """The server answered with an error. The connection is of no more use."""


def query(connection: Connection, text: str) -> list[Row]:
    """The statements are one transaction, which has been committed when this returns."""
    if connection.is_new:
        connection.send(_sized(struct.pack("!i", PROTOCOL) + b"user\0postgres\0\0"))
        _read_until_ready(connection)
        connection.is_new = False
    connection.send(b"Q" + _sized(text.encode() + b"\0"))
    return _read_until_ready(connection)


def _sized(body: bytes) -> bytes:
    return struct.pack("!i", len(body) + 4) + body


def _read_until_ready(connection: Connection) -> list[Row]:
    rows: list[Row] = []
    while True:
        kind, size = struct.unpack("!ci", connection.read(5))
        body = connection.read(size - 4)
        if kind == b"Z":
            return rows
        if kind == b"E":
            raise QueryError(*(each[1:].decode() for each in body.split(b"\0") if each[:1] == b"M"))
        if kind == b"D":
            rows.append(_parse_row(body))


def _parse_row(body: bytes) -> Row:
    """NULL becomes an empty string."""
    row, at = [], 2
    while at < len(body):
        size = max(0, struct.unpack_from("!i", body, at)[0])
        row.append(body[at + 4:at + 4 + size].decode())
        at += 4 + size
    return row
