"""Gives each chain spells in which it alone writes.

Any stamped packet makes a backend cut. Amid other traffic all backends therefore cut almost at
once, which hides a chain's own path failing to carry the cut.
"""

import time

# Seconds of CLOCK_MONOTONIC. All write in the even spells. tests/apps/bank.cc keeps the same time.
SPELL = 0.25


class Turns:
    def __init__(self) -> None:
        self._names: list[str] = []

    def join(self, name: str) -> None:
        self._names.append(name)

    def wait_of(self, name: str) -> float:
        """How long the chain must rest from now."""
        spell, elapsed = divmod(time.monotonic(), SPELL)
        cycle, alone = divmod(int(spell), 2)
        if alone and self._names[cycle % len(self._names)] != name:
            return SPELL - elapsed
        return 0
