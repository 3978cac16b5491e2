"""The command line."""

import argparse
import os
import re
import sys
import time
from pathlib import Path

from .databases import DATABASES
from .databases.faults import KINDS
from .faults import FAULTS
from .options import Options
from .run import run
from .standby.sites import APPS
from .workloads import WORKLOADS

OWN_BUILD = Path(__file__).resolve().parents[2] / "build"


def seconds(text: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([smh])", text)
    if not match:
        raise argparse.ArgumentTypeError(f'"{text}" is no duration such as 90s, 1m or 2h')
    return float(match[1]) * {"s": 1, "m": 60, "h": 3600}[match[2]]


def parse() -> Options:
    parser = argparse.ArgumentParser(
        prog="tests/chaos",
        description="Runs causal chains of writes amid faults, and audits every accepted snapshot.",
        epilog="Exits with 0 if it passed, 1 if Beaver failed, and 2 if the test could not run.")
    parser.add_argument("--seed", type=int, required=True, metavar="N",
                        help="fixes the schedule of faults")
    length = parser.add_mutually_exclusive_group(required=True)
    length.add_argument("--disasters", type=int, default=0, metavar="N",
                        help="kill this many primary sites, and audit each promoted standby; "
                        "with --app, only of this one: " + ", ".join(APPS))
    length.add_argument("--for", dest="duration", type=seconds, default=0, metavar="DURATION",
                        help="such as 90s or 30m; it goes on until each kind of fault has run, "
                        "or with --app until the cycle is over")
    parser.add_argument("--controllers", type=int, choices=range(1, 8), metavar="N",
                        help="by default 3, with etcd, for an even seed, and 1 for an odd one")
    parser.add_argument("--app", choices=[*DATABASES, "program"], metavar="NAME",
                        help="back up, wipe and restore this database, in cycles: "
                        + ", ".join(DATABASES))
    parser.add_argument("--workload", action="append", choices=WORKLOADS, metavar="NAME",
                        help="only these: " + ", ".join(WORKLOADS))
    parser.add_argument("--fault", action="append", choices=FAULTS, metavar="NAME",
                        help="only these: " + ", ".join(FAULTS))
    parser.add_argument("--keep", type=Path, default=OWN_BUILD / "chaos", metavar="FOLDER",
                        help="where a failed run leaves its evidence; by default build/chaos")
    flags = parser.parse_args()
    if flags.disasters < 0 or (flags.disasters and (flags.workload or flags.fault)):
        parser.error("--disasters is a count, and brings its own workload and faults")
    if flags.app and flags.app not in (APPS if flags.disasters else DATABASES):
        parser.error(f"--app {flags.app} does not go with this kind of run")
    if flags.app and flags.workload:
        parser.error("--app brings its own workload")
    if flags.app and not set(flags.fault or []) <= set(KINDS):
        parser.error("with --app, the faults are " + ", ".join(KINDS))
    return Options(
        app=flags.app,
        seed=flags.seed,
        duration=flags.duration,
        disasters=flags.disasters,
        controllers=flags.controllers or (1 if flags.seed % 2 else 3),
        workloads=[name for name in WORKLOADS if name in (flags.workload or WORKLOADS)],
        faults=[name for name in FAULTS if name in (flags.fault or FAULTS)],
        build=Path(os.environ.get("BEAVER_TESTED_BUILD") or OWN_BUILD).resolve(),
        evidence=flags.keep.resolve() / f"seed{flags.seed}-{time.strftime('%Y%m%d-%H%M%S')}")


if __name__ == "__main__":
    sys.exit(run(parse()))
