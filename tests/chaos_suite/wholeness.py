"""The audits that hold for any workload: every backend, recorder and byte is there."""

import hashlib
import json
from pathlib import Path
from typing import Any

from .errors import Violation, require
from .lab import BACKENDS
from .services import Services
from .snapshot import Json, Snapshot


def audit_members(snapshot: Snapshot, services: Services) -> None:
    report, backends, left_out = snapshot.report, snapshot.backends, snapshot.left_out
    require(report["verdict"] == "accepted", f"its verdict is {report['verdict']}")
    require(len(report["slbs"]) < 2 or report["window_ns"] < report["tau_min_ns"],
            f"its window of {report['window_ns']} ns is not below tau_min")
    require(snapshot.request.allow_partial or not left_out,
            f"it leaves out {left_out} with no --allow-partial")
    for backend in BACKENDS:
        if backend not in backends:
            require(backend in left_out
                    or services.removal_at(backend, snapshot.asked, snapshot.answered),
                    f"{backend} is in the group, but neither in the snapshot nor in left_out")
            continue
        require(backend not in left_out, f"{backend} is both in it and left out")
        wanted = {state for recorder in services.recorders_of(backend)
                  if snapshot.request.wants(recorder.name) for state in recorder.states()}
        require(backends[backend].keys() == wanted,
                f"{backend} has the states {sorted(backends[backend])}, not {sorted(wanted)}")
        for name, state in backends[backend].items():
            require(not state["error"], f"{backend}/{name} failed: {state['error']}")


def audit_files(snapshot: Snapshot, folder: Path) -> None:
    manifest = _parse(folder / "manifest.json")
    require(manifest.pop("checksum", None), "manifest.json has no checksum")
    require(manifest == {"version": 1, **snapshot.report},
            "manifest.json differs from the snapshot that was reported")
    listed = {folder / "manifest.json"}
    for backend, states in snapshot.backends.items():
        for name, state in states.items():
            listed.add(folder / backend / name)
            _audit_file(folder / backend / name, state)
    strays = [str(path) for path in folder.rglob("*") if path.is_file() and path not in listed]
    require(not strays, f"the manifest does not list {strays}")


def _audit_file(path: Path, state: Json) -> None:
    if state["kind"] == "command" or state["sha256"]:
        content = _read(path)
        require(len(content) == state["size"],
                f"{path} has {len(content)} bytes, not {state['size']}")
        require(hashlib.sha256(content).hexdigest() == state["sha256"],
                f"{path} does not match its hash")
    else:
        require(_parse(path) == state["traffic" if state["kind"] == "kernel" else "counters"],
                f"{path} differs from the manifest's counters")


def _read(path: Path) -> bytes:
    require(path.is_file(), f"{path} is missing")
    content = path.read_bytes()
    require(content, f"{path} is empty")
    return content


def _parse(path: Path) -> Any:
    try:
        return json.loads(_read(path))
    except ValueError as error:
        raise Violation(f"{path} is no JSON: {error}") from None
