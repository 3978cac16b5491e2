"""Injects a burst of faults."""

import functools
import random

from .auditor import Auditor
from .context import Context
from .faults import FAULTS
from .faults.fault import Injection
from .schedule import Burst, Step


def inject_burst(context: Context, auditor: Auditor, burst: Burst) -> None:
    """Returns once every fault is undone."""
    for thread in [context.threads.start(functools.partial(_inject, context, auditor, step))
                   for step in burst]:
        context.threads.join(thread)


def _inject(context: Context, auditor: Auditor, step: Step) -> None:
    context.threads.sleep(step.delay)
    injection = Injection(context, auditor, step.fault, step.host, step.length,
                          random.Random(step.seed))
    injection.log(f"begins, for {step.length:.2f} s")
    FAULTS[step.fault].inject(injection)
    injection.log("is over")
    context.tally.add("faults")
