"""The databases that --app backs up, wipes and restores. Start at run.py."""

from collections.abc import Callable

from ..context import Context
from .database import Database
from .postgres import Postgres
from .redis_cluster import RedisCluster
from .redis_shards import RedisShards

DATABASES: dict[str, Callable[[Context], Database]] = {
    "redis-cluster": RedisCluster,
    "redis-shards": RedisShards,
    "postgres": Postgres,
}
