"""UDP through chosen SLBs, and a count of what arrives. demo.py runs it on the lab's hosts.

Usage: traffic.py send|receive START, where START is a time of day in seconds.
"""

import collections
import json
import socket
import sys
import time
from typing import NamedTuple

LIMIT = 1000  # Packets a second.
SLBS = 4
PORT = 5000
BINS_A_SECOND = 4


class Phase(NamedTuple):
    title: str
    start: int
    end: int
    busy: list[int]  # These SLBs get three times the limit between them.
    partitioned: bool = False


PHASES = [Phase("all on slb0", 0, 4, [0]),
          Phase("moved to slb3", 4, 8, [3]),
          Phase("on both, and slb0 cut off", 8, 15, [0, 3], partitioned=True),
          Phase("healed, all on slb0", 15, 20, [0])]


def vip_through(slb: int) -> str:
    return f"203.0.113.{100 + slb}"


def send(start: float) -> None:
    sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    for phase in PHASES:
        for number in range(3 * LIMIT * (phase.end - phase.start)):
            early = start + phase.start + number / (3 * LIMIT) - time.time()
            if early > 0:
                time.sleep(early + 0.001)
            sender.sendto(b"x", (vip_through(phase.busy[number % len(phase.busy)]), PORT))


def receive(start: float) -> None:
    receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    receiver.bind(("", PORT))
    receiver.settimeout(0.1)
    counts: collections.Counter[int] = collections.Counter()
    while time.time() < start + PHASES[-1].end:
        try:
            receiver.recv(16)
        except TimeoutError:
            continue
        counts[int((time.time() - start) * BINS_A_SECOND)] += 1
    bins = range(PHASES[-1].end * BINS_A_SECOND)
    print(json.dumps([counts[each] * BINS_A_SECOND for each in bins]))


if __name__ == "__main__":
    {"send": send, "receive": receive}[sys.argv[1]](float(sys.argv[2]))
