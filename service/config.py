"""The TOML config, with the command line's flags laid over it."""

import argparse
import difflib
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    StrictInt,
    ValidationError,
)

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.client.transport.address import ACCESS_KEYS, Broker
from queuetune.adapters.traces.text.encoding import detect_encoding, whole_lines
from queuetune.estimator import Settings
from queuetune.estimator.core.settings import Duration

Port = Annotated[int, Field(ge=0, le=65535)]
Names = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda names: names.split(",") if isinstance(names, str) else names),
]
Model = TypeVar("Model", bound=BaseModel)
Table = dict[str, Any]

_LARGEST_FILE = 16 * 2**20  # bytes


class ServiceSettings(BaseModel):
    """The keys at the top of the config."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    broker: str | None = None
    embedded_port: Port = 1883
    metrics_port: Port = 9817
    metrics_host: str = "127.0.0.1"
    allowed_hosts: Names = ()
    state: Path | None = None
    record: Path | None = None
    record_size: Annotated[ByteSize, Field(ge=10_000)] = ByteSize(500_000_000)
    forget_after: Annotated[Duration, Field(gt=0, allow_inf_nan=False)] = 3600.0
    token_file: Path | None = None
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    max_packet_size: StrictInt | str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    def connection(self, url: str) -> Broker:
        return Broker.parse(url, **{key: getattr(self, key) for key in ACCESS_KEYS})


@dataclass(frozen=True)
class Config:
    service: ServiceSettings = field(default_factory=ServiceSettings)
    defaults: Settings = field(default_factory=Settings)
    queues: Mapping[str, Settings] = field(default_factory=dict)

    def settings(self, queue: str) -> Settings:
        return self.queues.get(queue, self.defaults)


def load_config(args: argparse.Namespace) -> Config:
    """A queue's key comes from its flag, else from [queues.NAME], else from [defaults]."""
    path = getattr(args, "config", None)
    flags = {key: value for key, value in vars(args).items() if value is not None}
    top = _keys(_read(path), path, "") if path else {}
    defaults = _keys(top.pop("defaults", {}), path, "defaults")
    queues = _table(top.pop("queues", {}), path, "queues")

    def build(model: type[Model], section: str, table: Table) -> Model:
        given = {key: value for key, value in flags.items() if key in model.model_fields}

        def place(key: str) -> str:
            if key in given:
                return f"--{key.replace('_', '-')}"
            return f"{path}: {'.'.join(filter(None, [section, key]))}" if table else ""

        return _validated(model, table | given, place)

    service = build(ServiceSettings, "", top)
    default_settings = build(Settings, "defaults", defaults)
    settings = {}
    for name, table in queues.items():
        if problem := limits.queue_name_problem(name):
            raise InputError(f"{path}: the queue name {quoted(name)} {problem}")
        section = f"queues.{name}"
        settings[name] = build(Settings, section, defaults | _keys(table, path, section))
    return Config(service, default_settings, settings)


def _read(path: str) -> Table:
    try:
        with Path(path).open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE:
            raise InputError(f"a config may have {_LARGEST_FILE >> 20} MiB")
        text = b"".join(whole_lines([data], detect_encoding(data), lambda: None)).decode()
        # What copying from a page or a chat leaves behind.
        text = re.sub(r"(?m)^```.*$", "", text).replace("\u00a0", " ")
        return tomllib.loads(unicodedata.normalize("NFC", text))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f'{path}: not valid TOML: {error}. Text needs quotes: "5s"') from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(value: object, path: str | None, section: str) -> Table:
    if not isinstance(value, dict):
        raise InputError(f"{path}: {section} must be a table, opened by a line [{section}]")
    return value


def _keys(value: object, path: str | None, section: str) -> Table:
    """A key may be spelt like its flag, and in any letter case."""
    table: Table = {}
    for key, item in _table(value, path, section).items():
        key = re.sub("[- ]", "_", key.strip().lower())
        if key in table:
            raise InputError(f"{path}: {quoted(key)} is given twice in [{section}]")
        table[key] = item
    return table


def _validated(model: type[Model], table: Table, place: Callable[[str], str]) -> Model:
    try:
        return model.model_validate(table)
    except ValidationError as errors:
        error = errors.errors(include_url=False)[0]
    key, *inner = [str(part) for part in error["loc"]] or [""]
    problem = error["msg"].removeprefix("Value error, ").replace("Input should be", "must be")
    if error["type"] == "extra_forbidden":
        problem = f"unknown key; {_suggestion(key, model)}"
    elif key:
        if error["type"].startswith("byte_size"):
            problem = "give a size; the units are B, KB, MB, GB, TB, and KiB and so on"
        which = f" for class {quoted(inner[0])}" if inner and inner[0] != "*" else ""
        problem += f" (got {quoted(error['input'])}{which})"
    raise InputError(": ".join(filter(None, [place(key), problem])))


def _suggestion(key: str, model: type[BaseModel]) -> str:
    known = list(model.model_fields)
    if model is ServiceSettings:
        if key in Settings.model_fields:
            return "it belongs under [defaults] or [queues.NAME]"
        known += ["defaults", "queues"]
    elif key in ServiceSettings.model_fields:
        return "it belongs at the top, before the first [table]"
    close = difflib.get_close_matches(key, known, n=1)
    return f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
