"""What a Celery app's own settings say of its Redis, its routes and its queues' lengths.

Celery and kombu resolve the URLs, the TLS options and the Sentinels. We only borrow the result.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import redis
from celery.backends.redis import RedisBackend
from kombu.exceptions import ChannelError
from kombu.transport import virtual
from kombu.transport.virtual.exchange import TopicExchange

from queuetune.adapters.client.errors import InputError

from .redis_access import timeouts


def redis_of(app: Any, timeout: float) -> Any:
    """A client of the broker or the result backend, whichever is a Redis."""
    options = timeouts(timeout)
    connection = app.connection_for_write(transport_options=options)
    if connection.transport.driver_type == "redis":
        tries = max(len(connection.alt) - 1, 0)  # A list of URLs is tried in turn.
        connection.ensure_connection(max_retries=tries, interval_start=0, interval_step=0)
        pool = connection.default_channel.pool
        connection.release()  # The pool connects again by itself.
        return redis.Redis(connection_pool=pool)
    if isinstance(backend := app.backend, RedisBackend):
        return backend._create_client(**backend.connparams | options)
    raise InputError("limit_queues needs a Redis for its counts: give it redis='redis://HOST'")


def prefix_of(app: Any) -> str:
    options = app.conf.broker_transport_options, app.conf.result_backend_transport_options
    is_redis = app.connection_for_write().transport.driver_type == "redis"
    return str((options[0 if is_redis else 1] or {}).get("global_keyprefix") or "")


def queue_of(app: Any, options: Mapping[str, Any], among: Iterable[str]) -> str | None:
    """The first of these queues that gets a task sent with `send_task_message(**options)`."""
    exchange, key = options.get("exchange"), options.get("routing_key")
    queue: Any = options.get("queue")
    if queue is None and exchange is None:
        queue = app.amqp.default_queue
    queue = _declared(app, queue) if isinstance(queue, str) else queue
    kind = options.get("exchange_type") or getattr(getattr(queue, "exchange", None), "type", None)
    if not (exchange and key) and kind in ("direct", None):
        exchange, key = "", queue and queue.name
    elif exchange is None:
        exchange = queue.exchange.name or app.amqp.default_exchange
        key = key or queue.routing_key or app.conf.task_default_routing_key
    return bound_queue(app, getattr(exchange, "name", exchange), key, among)


def bound_queue(
    app: Any, exchange: str | None, key: str | None, among: Iterable[str]
) -> str | None:
    for name in among:
        if _is_bound(_declared(app, name), exchange, key or "") if exchange else key == name:
            return name
    return None


def _declared(app: Any, name: str) -> Any:
    queues = app.amqp.queues  # Indexing would add a missing one, and a worker might then serve it.
    return queues.aliases.get(name) or queues.get(name) or queues.new_missing(name)


def _is_bound(queue: Any, exchange: str, key: str) -> bool:
    for binding in queue.bindings or [queue]:
        if binding.exchange is not None and binding.exchange.name == exchange:
            kind, wanted = binding.exchange.type, binding.routing_key or ""
            is_topic = kind == "topic" and re.match(TopicExchange(None).key_to_pattern(wanted), key)
            if kind == "fanout" or wanted == key or is_topic:
                return True
    return False


def length_of(connection: Any, queue: str) -> int:
    """The messages that no worker has fetched."""
    connection.ensure_connection(max_retries=0)  # Left to itself, kombu would try for ever.
    if isinstance(connection.transport, virtual.Transport):
        # On Redis a passive declare ignores `global_keyprefix`, and so finds no queue.
        return int(connection.default_channel._size(queue))
    try:
        with connection.channel() as channel:  # An error closes it, so it must be our own.
            return int(channel.queue_declare(queue=queue, passive=True).message_count)
    except ChannelError as error:
        if str(error.reply_code) != "404":
            raise
        return 0
