"""What the command line asks for."""

import dataclasses
from pathlib import Path


@dataclasses.dataclass(frozen=True)
class Options:
    app: str | None
    seed: int
    duration: float
    disasters: int
    controllers: int
    workloads: list[str]
    faults: list[str]
    build: Path
    evidence: Path
