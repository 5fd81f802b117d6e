"""Where the broker is, and how to prove who we are. Secrets stay out of every message and repr."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from ..errors import InputError
from .packets import MIN_PACKET_BYTES

# Each may also come from the environment, as QUEUETUNE_USERNAME and so on.
ACCESS_KEYS = "username", "password_file", "ca_file", "cert_file", "key_file", "max_packet_size"
_PORTS = {"mqtt": 1883, "mqtts": 8883, "nats": 4222, "tls": 4222}  # The last is NATS over TLS.
_UNITS = {None: 1, "k": 1000, "ki": 2**10, "m": 10**6, "mi": 2**20}
_ADDRESS = re.compile(r"([\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}")

Location = str | os.PathLike[str] | None


def read_secret(name: str, file: Location) -> str | None:
    """Read a secret from the file, else that in QUEUETUNE_<NAME>_FILE, else QUEUETUNE_<NAME>."""
    variable = f"QUEUETUNE_{name.upper()}"
    if not (file := file or os.environ.get(f"{variable}_FILE")):
        return os.environ.get(variable) or None
    try:
        secret = Path(file).read_text("utf-8-sig").strip("\r\n")
    except (OSError, UnicodeError) as error:
        why = getattr(error, "strerror", "not UTF-8")
        raise InputError(f"{name}_file: cannot read it: {why}") from None
    if not secret:
        raise InputError(f"{name}_file: {file} is empty")
    return secret


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    scheme: str = "mqtt"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = field(default=None, repr=False)
    others: tuple[str, ...] = ()  # HOST:PORT of more servers of a NATS cluster
    max_packet_size: int | None = None

    @classmethod
    def parse(cls, url: str, **access: Any) -> Self:
        """`access` may hold the ACCESS_KEYS."""
        if unknown := access.keys() - set(ACCESS_KEYS):
            raise TypeError(f"unknown argument {min(unknown)}")
        given: dict[str, Any] = {
            key: access.get(key) or os.environ.get(f"QUEUETUNE_{key.upper()}") or None
            for key in ACCESS_KEYS
        }
        if "@" in url:
            raise InputError("broker: keep names and passwords out of it; see --password-file")
        form = "mqtt://HOST:PORT, or with mqtts, nats or tls in front"
        url, *more = (each.strip() for each in url.split(","))
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port
        except ValueError:
            raise InputError(f"broker: write it as {form}; a port is at most 65535") from None
        if parts.scheme not in _PORTS or not parts.hostname or parts.path.strip("/"):
            raise InputError(f"broker: write it as {form}")

        files = given["ca_file"], given["cert_file"], given["key_file"]
        secure = parts.scheme in ("mqtts", "tls")
        if any(files) and not secure:
            raise InputError(
                "broker: certificates are given, so it must start with mqtts:// or tls://"
            )
        username = given["username"] and str(given["username"])
        password = read_secret("password", given["password_file"])
        if password and not username:
            raise InputError("a password needs a username")
        tls = _tls(*files) if secure else None
        port = port or _PORTS[parts.scheme]
        others = tuple(each.rpartition("://")[2] for each in more)
        login, size = (username or None, password), _bytes(given["max_packet_size"])
        broker = cls(parts.hostname, port, parts.scheme, *login, tls, others, size)
        if others and not (broker.is_nats and all(map(_ADDRESS.fullmatch, others))):
            raise InputError("broker: only NATS takes a list, as nats://HOST:PORT,HOST:PORT")
        return broker

    @property
    def is_nats(self) -> bool:
        return self.scheme in ("nats", "tls")

    @property
    def addresses(self) -> tuple[str, ...]:
        return f"{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}", *self.others

    def __str__(self) -> str:
        return f"{self.scheme}://{','.join(self.addresses)}"


def _bytes(given: object) -> int | None:
    if given is None:
        return None
    parts = re.fullmatch(r"\s*(\d{1,12}(?:\.\d+)?)\s*(?:([km]i?)?b)?\s*", str(given).lower())
    if not parts or (size := int(float(parts[1]) * _UNITS[parts[2]])) < MIN_PACKET_BYTES:
        raise InputError(
            f"max_packet_size: give {MIN_PACKET_BYTES} bytes or more, as in 128KB; "
            "the units are B, KB, KiB, MB and MiB"
        )
    return size


def _tls(ca_file: Location, cert_file: Location, key_file: Location) -> ssl.SSLContext:
    """The broker's certificate and name are always checked."""
    if key_file and not cert_file:
        raise InputError("key_file needs a cert_file")
    doing = f"ca_file {ca_file}"
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file:
            doing = f"cert_file {cert_file} with its key"
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise InputError(f"cannot load {doing}: {error.strerror}") from None
    return context
