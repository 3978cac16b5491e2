"""Turns a seed into bursts of overlapping faults. Nothing else goes into it."""

import dataclasses
import itertools
import random
from collections.abc import Iterator

from .faults import FAULTS

LARGEST_BURST = 4


@dataclasses.dataclass(frozen=True)
class Step:
    fault: str
    host: str
    delay: float  # From the start of its burst.
    length: float
    seed: int  # For the fault's own choices.

    def claim(self) -> tuple[str, str]:
        return FAULTS[self.fault].changes, self.host


Burst = list[Step]


def passes(seed: int, faults: list[str]) -> Iterator[list[Burst]]:
    """Each pass has every fault once. The first has large bursts, so that it is short."""
    chance = random.Random(f"faults {seed}")
    for number in itertools.count():
        waiting = [_step(chance, fault) for fault in chance.sample(faults, len(faults))]
        bursts = []
        while waiting:
            size = chance.randint(1, LARGEST_BURST) if number else LARGEST_BURST
            bursts.append(_take_burst(waiting, size, first_pass=number == 0))
        yield bursts


def draw_length(chance: random.Random) -> float:
    """Half are over before a silent member is dropped, which takes 3 s."""
    return chance.uniform(*chance.choice([(0.05, 1.5), (1.5, 4)]))


def _step(chance: random.Random, name: str) -> Step:
    fault = FAULTS[name]
    length = draw_length(chance)
    return Step(name, chance.choice(fault.hosts), chance.uniform(0, 1.5),
                max(length, fault.shortest), chance.getrandbits(32))


def _take_burst(waiting: list[Step], size: int, first_pass: bool) -> Burst:
    burst = [waiting.pop(0)]
    for step in list(waiting):
        apart = first_pass and any(FAULTS[each.fault].first_alone for each in (burst[0], step))
        if len(burst) < size and not apart and step.claim() not in map(Step.claim, burst):
            burst.append(step)
            waiting.remove(step)
    first = min(step.delay for step in burst)
    return [dataclasses.replace(step, delay=step.delay - first) for step in burst]
