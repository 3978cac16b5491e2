"""Every workload. They all run at once."""

from collections.abc import Callable

from ..context import Context
from . import redis_chains
from .bank import Bank
from .workload import Workload

WORKLOADS: dict[str, Callable[[Context], Workload]] = {
    "redis": redis_chains.across_backends,
    "redis-loopback": redis_chains.over_loopback,
    "bank": Bank,
}
