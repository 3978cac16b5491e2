"""Changes to the group's backends."""

from ..snapshots import WITHOUT_REMOVED
from .fault import Injection


def remove_and_add(fault: Injection) -> None:
    """Its flows live on for removal_delay. The first time, it stays out for longer than that."""
    context = fault.context
    outlast = not context.tally.read()[WITHOUT_REMOVED] or fault.chance.random() < 0.5
    removal = context.services.remove(fault.target)
    fault.hold(WITHOUT_REMOVED if outlast else "")
    fault.log("adds it again")
    context.services.add_again(removal)


def drain(fault: Injection) -> None:
    lab, threads = fault.context.lab, fault.context.threads
    threads.wait_for(lambda: lab.try_ctl("backend", "drain", fault.target))
    fault.hold()
    threads.wait_for(lambda: lab.try_ctl("backend", "enable", fault.target))
