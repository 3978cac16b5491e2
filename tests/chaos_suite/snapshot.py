"""What was asked for, and an accepted snapshot as the audits see it."""

import dataclasses
import datetime
from pathlib import Path
from typing import Any

from .lab import GROUP

Json = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Request:
    switch: str
    allow_partial: bool = False
    recorders: tuple[str, ...] = ()  # Empty for all.

    def flags(self) -> list[str]:
        return ["--group", GROUP, "--switch", self.switch,
                *(["--allow-partial"] if self.allow_partial else []),
                *(["--recorders", ",".join(self.recorders)] if self.recorders else [])]

    def wants(self, recorder: str) -> bool:
        return not self.recorders or recorder in self.recorders


@dataclasses.dataclass(frozen=True)
class Snapshot:
    request: Request
    report: Json  # As beaverctl printed it.
    asked: float  # Times of day.
    answered: float
    folder: Path | None = None  # Its export. A watch's state has none.

    @property
    def id(self) -> str:
        return str(self.report["id"])

    @property
    def backends(self) -> dict[str, dict[str, Json]]:
        """Each backend's recorders, by name."""
        return {backend["name"]: {each["name"]: each for each in backend["recorders"]}
                for backend in self.report["backends"]}

    @property
    def left_out(self) -> list[str]:
        return list(self.report["left_out"])

    @property
    def cut(self) -> float:
        return datetime.datetime.fromisoformat(self.report["time"]).timestamp()
