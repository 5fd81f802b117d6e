"""Finds the Redis that takes writes: a single server, a Sentinel's master, or a cluster."""

import re
from typing import Any
from urllib.parse import unquote

import redis

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.client.transport.address import read_secret

TIMEOUT = 5  # seconds
FAILURES = redis.RedisError, redis.exceptions.RedisClusterException

_SENTINEL = re.compile(r"(?:redis\+)?sentinel://([^/@]+)/([^/]+)(?:/(\d+))?/?")
_HOST = re.compile(r"\[?(.+?)\]?(?::(\d{1,5}))?")
_FORMS = "redis://HOST:PORT/DB, or sentinel://HOST:PORT,HOST:PORT/MASTER/DB"


def connect(url: str, namespace: str, timeout: float = TIMEOUT) -> Any:
    try:
        client = _open_client(url, timeout)
        if _is_in_cluster(client):
            check_namespace(namespace)
            password = client.get_connection_kwargs().get("password")
            return redis.RedisCluster.from_url(url, password=password, **timeouts(timeout))
        if problem := demotion(client):
            raise InputError(f"--redis: {problem}")
    except ValueError:
        raise InputError(f"--redis: write it as {_FORMS}") from None
    except FAILURES as error:
        raise InputError(f"--redis: {error}") from None
    return client


def timeouts(seconds: float) -> dict[str, Any]:
    return {"socket_timeout": seconds, "socket_connect_timeout": seconds}


def _open_client(url: str, timeout: float) -> Any:
    """Make a client, which connects when it is first used."""
    options = timeouts(timeout) | {"password": read_secret("redis_password", None)}
    if not (parts := _SENTINEL.fullmatch(url)):
        return redis.Redis.from_url(url, **options)
    found = filter(None, map(_HOST.fullmatch, parts[1].split(",")))
    hosts = [(each[1], int(each[2] or 26379)) for each in found]
    theirs = options | {"password": read_secret("sentinel_password", None)}
    sentinels: Any = redis.Sentinel
    sentinel = sentinels(hosts, sentinel_kwargs=theirs, **options)
    return sentinel.master_for(unquote(parts[2]), db=int(parts[3] or 0))


def _is_in_cluster(client: Any) -> bool:
    return bool(_info(client, "cluster").get("cluster_enabled"))


def _info(client: Any, section: str) -> dict[str, Any]:
    try:
        return dict(client.info(section))
    except redis.ResponseError:  # An account may be denied that command.
        return {}


def check_namespace(namespace: str) -> None:
    """Require a tag in braces in a cluster, where a script's keys must share a slot."""
    if not re.match(r"[^{]*\{[^}]+\}", namespace):
        tagged = quoted(f"{{{namespace}}}")
        raise InputError(
            f"this Redis is a cluster, so the namespace needs braces: give the app "
            f"namespace={tagged}, and the agent --namespace {tagged}"
        )


def demotion(client: Any) -> str | None:
    """What is wrong, if we talk to a master that is none any more. The next call connects anew."""
    if isinstance(client, redis.RedisCluster):  # It follows its own masters.
        return None
    if isinstance(pool := client.connection_pool, redis.SentinelConnectionPool):
        pool.get_master_address()  # type: ignore[no-untyped-call]
    if _info(client, "replication").get("role") != "slave":
        return None
    pool.disconnect()
    return "this Redis is a replica. Name the master, or its Sentinels as sentinel://HOST:PORT/NAME"
