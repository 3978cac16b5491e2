"""The faults amid which backups are taken."""

import random

from ..faults import FAULTS
from ..lab import BACKENDS
from ..schedule import Burst, Step, draw_length

KINDS = [name for name in FAULTS if name.startswith(("kill-", "terminate-", "pause-", "lose-",
                                                     "cut-"))]
BURST = 2  # They overlap, so all is over long before Redis's node timeout of 15 s.


def draw_burst(chance: random.Random, allowed: list[str], backends: list[str]) -> Burst:
    """No two of its faults have the same kind or the same host."""
    kinds = [name for name in KINDS if name in allowed]
    steps = {}
    for name in chance.sample(kinds, min(BURST, len(kinds))):
        hosts = FAULTS[name].hosts
        if set(BACKENDS) <= set(hosts):
            hosts = [host for host in hosts if host not in BACKENDS] + backends
        host = chance.choice(hosts)
        steps[host] = Step(name, host, chance.uniform(0, 1), draw_length(chance),
                           chance.getrandbits(32))
    return list(steps.values())
