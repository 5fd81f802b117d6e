"""The MQTT topics, and where their broker is."""

from dataclasses import dataclass
from typing import Self
from urllib.parse import urlsplit

from .errors import InputError

STATUS = "queuetune/status"
EVENTS, THRESHOLDS, GRADIENT = "events", "thresholds", "gradient"
EVERY_QUEUE = "+"


def topic(queue: str, kind: str) -> str:
    return f"queuetune/{queue}/{kind}"


def split_topic(name: str) -> tuple[str, str]:
    """The queue and the kind of a topic that matched one of our subscriptions."""
    _, queue, kind = name.split("/")
    return queue, kind


@dataclass(frozen=True)
class Broker:
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> Self:
        """The messages do not repeat the URL, in case a password was put in it."""
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port
        except ValueError:
            raise InputError("broker: write it as mqtt://HOST:PORT, with a port to 65535") from None
        if parts.scheme != "mqtt" or not parts.hostname or parts.path.strip("/") or parts.username:
            raise InputError("broker: write it as mqtt://HOST:PORT")
        return cls(parts.hostname, port or 1883)

    def __str__(self) -> str:
        return f"mqtt://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"
