"""The JSON messages of docs/reference/protocol.md."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, NotRequired, TypeVar, cast

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    Field,
    GetPydanticSchema,
    StrictInt,
    TypeAdapter,
    ValidationError,
)
from pydantic_core import core_schema, to_json
from typing_extensions import TypedDict

from queuetune.adapters.client import limits
from queuetune.adapters.client.admission import command_schema
from queuetune.adapters.client.errors import quoted
from queuetune.estimator import Batch
from queuetune.estimator.core.events import ABANDON, EVENT_NAMES, IS_OFFER, MAX_SERVERS, NO_ID
from queuetune.estimator.core.message import batch_of, served_abandons
from queuetune.estimator.core.routes import RouteLimit
from queuetune.estimator.core.settings import HIGHEST_THRESHOLD, Feedback
from queuetune.estimator.core.toll import Toll


class BadMessage(Exception):
    """`reason` is one of a few words, fit for a metric's label; the text has the detail."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def _read_time(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        moment = datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


_Number = Annotated[float, Field(strict=True)]
_Time = _Number | Annotated[str, AfterValidator(_read_time)]
_Event = Literal["arrival", "drop", "departure", "abandon", "throttle"]
_Class = str | Annotated[int, Field(strict=True), AfterValidator(str)] | None
_Size = Annotated[float, Field(strict=True, ge=0, le=1e18)] | None
_Count = Annotated[int, Field(ge=0, le=HIGHEST_THRESHOLD)]
_FAST = Field(union_mode="left_to_right")
_Item = TypeVar("_Item")
# One error is enough. A list of millions would take seconds, and gigabytes.
_FAIL_FAST = GetPydanticSchema(lambda kind, schema_of: {**schema_of(kind), "fail_fast": True})
_List = Annotated[list[_Item], _FAIL_FAST]
_Table = Annotated[dict[str, _Item], _FAIL_FAST]
_Flag = bool | None
# One job's odd id, hint or route may come from a request, and must not cost us the whole batch.
_OR_NONE = GetPydanticSchema(
    lambda kind, schema_of: core_schema.with_default_schema(
        schema_of(kind), default=None, on_error="default"
    )
)
_Id = Annotated[Annotated[StrictInt | str, _FAST] | None, _OR_NONE]
_Hint = Annotated[Annotated[str | _Number, _FAST] | None, _OR_NONE]
_Route = Annotated[str | None, _OR_NONE]

_Envelope = TypedDict(  # noqa: UP013 (the two below need this form for the key "class")
    "_Envelope",
    {
        "source": str | None,
        "seq": Annotated[int, Field(ge=0, lt=2**63)] | None,
        "content": _Table[Annotated[float, Field(ge=0, le=1e15)]] | None,
        "thresholds": _Table[_Count] | None,
        "servers": Annotated[int, Field(ge=0, le=MAX_SERVERS)] | None,
        "replica": str | None,
        "last": _Flag,
        "tolled": _Flag,
        "patient": _Flag,
        "exact_servers": _Flag,
        "served": _List[_Id] | None,
        "obeying": Literal["limits", "admit_all"] | None,
        "receipt": _Flag,
        "rejected_tenants": Annotated[_Table[_Count], Field(max_length=limits.TENANTS)] | None,
    },
    total=False,
)
_RowFields = TypedDict(
    "_RowFields",
    {
        "time": _Time,
        "event": _Event,
        "class": NotRequired[_Class],
        "size": NotRequired[_Size],
        "id": NotRequired[_Id],
        "hint": NotRequired[_Hint],
        "route": NotRequired[_Route],
        "failed": NotRequired[_Flag],
    },
)
_ColumnFields = TypedDict(
    "_ColumnFields",
    {
        "time": Annotated[_List[_Number] | _List[_Time], _FAST],
        "event": _List[_Event],
        "class": Annotated[_List[str] | _List[_Class] | _Class, _FAST],
        "size": _List[_Size] | None,
        "id": _List[_Id] | None,
        "hint": _List[_Hint] | None,
        "route": Annotated[_List[_Route] | _Route, _FAST],
        "failed": _List[_Flag] | None,
    },
    total=False,
)


class _Row(_Envelope, _RowFields):
    pass


class _Columns(_Envelope, _ColumnFields):
    pass


_ROW, _ROWS, _COLUMNS = TypeAdapter(_Row), TypeAdapter(_List[_RowFields]), TypeAdapter(_Columns)
_PER_EVENT = "time", "event", "class", "size", "id", "hint", "route", "failed"
_OPENING = re.compile(rb'"event"\s*:\s*(["\[])')
_EMPTY = re.compile(rb"\s*\{\s*\}\s*")


@dataclass(frozen=True, slots=True)
class Events:
    """A message of the events topic."""

    batch: Batch
    source: str
    seq: int | None
    # By class: the jobs that were abandoned after their service. In the batch they are departures.
    served_abandons: dict[str, int] = field(default_factory=dict)
    obeying: str | None = None
    wants_receipt: bool = False
    rejected_tenants: dict[str, int] = field(default_factory=dict)


def decode_events(payload: bytes, sized: bool = False) -> Events:
    """`sized` says whether the queue counts sizes. If not, they are checked but not kept."""
    _check_size(payload)
    payload = payload.removeprefix(b"\xef\xbb\xbf")
    fields = _as_columns(payload)
    time = np.asarray(fields.get("time", ()), np.float64)
    for key in _PER_EVENT:
        column = fields.get(key, [] if key == "event" else None)
        if isinstance(column, list) and len(column) != len(time):
            raise BadMessage("invalid", f"time has {len(time)} entries, {key} has {len(column)}")
    if not np.abs(time).max(initial=0) <= limits.TIME:  # so that NaN fails too
        raise BadMessage("invalid", f"time: give finite seconds, within {limits.TIME:g}")

    size, sizes = None, fields.get("size")
    if sized:
        size = np.full(len(time), np.nan) if sizes is None else np.asarray(sizes, np.float64)
    replica = fields.get("replica") or ""
    batch = batch_of(fields | {"time": time, "size": size}, replica)

    content, source = batch.content or {}, fields.get("source")
    _check_names({*batch.classes, *content, *(batch.thresholds or ())}, source, replica)
    if not sized and sum(content.values()) > limits.CONTENT:
        raise BadMessage("too_large", f"content: a queue may hold {limits.CONTENT:,} jobs")
    if size is not None and np.isnan(size[IS_OFFER[batch.event]]).any():
        raise BadMessage("invalid", "size: with unit size, every arrival and drop needs one")
    tenants = (fields.get("rejected_tenants") or {}).items()
    shown = {name: count for name, count in tenants if count and not limits.name_problem(name)}
    extras = fields.get("obeying"), bool(fields.get("receipt")), shown
    return Events(batch, source or "", fields.get("seq"), served_abandons(batch), *extras)


def _check_size(payload: bytes) -> None:
    if len(payload) > limits.MESSAGE_BYTES:
        raise BadMessage("too_large", f"a message may have {limits.MESSAGE_BYTES >> 20} MiB")


def _check_parts(payload: bytes) -> None:
    """Pydantic builds all of a message before it checks any, at some 100 bytes a value."""
    if len(payload) < limits.CONTAINERS:
        return
    if payload.count(b"{") + payload.count(b"[") > limits.CONTAINERS:
        raise BadMessage("invalid", f"over {limits.CONTAINERS:,} objects and lists: split it")
    if payload.count(b",") + payload.count(b":") > limits.VALUES:
        raise BadMessage("invalid", f"over {limits.VALUES:,} keys and values: split it")


def _as_columns(payload: bytes) -> dict[str, Any]:
    rows: list[Any]
    _check_parts(payload)
    try:
        if payload.lstrip().startswith(b"["):
            rows, envelope = _ROWS.validate_json(payload), {}
        elif (opening := _OPENING.search(payload)) and opening[1] == b'"':
            envelope = dict(_ROW.validate_json(payload))
            rows = [envelope]
        else:
            columns = dict(_COLUMNS.validate_json(payload))
            if not (columns or _EMPTY.fullmatch(payload)):
                raise BadMessage("invalid", "the object has neither time nor event")
            return columns
    except ValidationError as error:
        raise _explained(error) from None
    return envelope | {key: [row.get(key) for row in rows] for key in _PER_EVENT}


def _explained(error: ValidationError) -> BadMessage:
    first = error.errors(include_url=False, include_context=False)[0]
    if first["type"] == "json_invalid":
        return BadMessage("not_json", first["msg"])
    # Pydantic also lists the member of a union that it tried, by the name of its type.
    path = (str(part)[:40] for part in first["loc"] if not re.match(r"float$|str$|.*\[", str(part)))
    value = "" if isinstance(first["input"], dict | list) else f" (got {quoted(first['input'])})"
    return BadMessage("invalid", f"{'.'.join(path) or 'message'}: {first['msg']}{value}")


def _check_names(classes: set[str], *optional: str | None) -> None:
    if len(classes) > limits.CLASSES:
        raise BadMessage("too_many_classes", f"a queue may have {limits.CLASSES} classes")
    for name in (*classes, *filter(None, optional)):
        if problem := limits.name_problem(name):
            raise BadMessage("bad_name", f"the name {quoted(name)} {problem}")


def events_message(
    batch: Batch, source: str | None = None, seq: int | None = None, origin: float = 0.0
) -> dict[str, Any]:
    event, served = batch.event, None
    if batch.timed_out is not None and batch.id is not None:
        event = np.where(batch.timed_out, ABANDON, event)
        served = batch.id[batch.timed_out].tolist()
    message = {
        "source": source,
        "seq": seq,
        "time": (batch.time + origin).tolist(),
        "event": [EVENT_NAMES[code] for code in event.tolist()],
        "class": [batch.classes[index] for index in batch.class_index.tolist()],
        "size": None
        if batch.size is None
        else [s if s >= 0 else None for s in batch.size.tolist()],
        "id": None if batch.id is None else [None if n == NO_ID else n for n in batch.id.tolist()],
        "hint": batch.hint.values() if batch.hint else None,
        "route": batch.route.values() if batch.route else None,
        "failed": batch.failed.tolist()
        if batch.failed is not None and batch.failed.any()
        else None,
        "served": served or None,
        "tolled": batch.tolled or None,
        "exact_servers": batch.exact_servers or None,
        "patient": batch.patient or None,
        "servers": batch.servers,
        "replica": batch.replica or None,
        "last": batch.last or None,
        "content": batch.content,
        "thresholds": batch.thresholds,
    }
    return {key: value for key, value in message.items() if value is not None}


class FeedbackTables(TypedDict, total=False):
    gain: dict[str, float]
    level: dict[str, int]
    slope: dict[str, float]


def _checked_by(schema: Any) -> GetPydanticSchema:
    return GetPydanticSchema(lambda *_: schema)


_Counts = Annotated[dict[str, int], _checked_by(command_schema.COUNTS)]


class Command(BaseModel):
    """A message of the thresholds topic."""

    version: Annotated[int, _checked_by(command_schema.VERSION)]
    time: float = 0.0
    thresholds: Annotated[_Counts, Field(max_length=limits.CLASSES)]
    reason: str = ""
    feedback: Annotated[FeedbackTables, _checked_by(command_schema.FEEDBACK)] | None = None
    toll: Annotated[Toll, _checked_by(command_schema.TOLL)] | None = None
    routes: Annotated[dict[str, RouteLimit], _checked_by(command_schema.ROUTES)] | None = None
    min: _Counts | None = None
    mode: dict[str, Any] | None = None
    service: str | None = None  # who sent it, on MQTT
    restore: bool | None = None
    admit_all: bool | None = None

    @property
    def has_our_limits(self) -> bool:
        return not (self.restore or self.admit_all)

    @property
    def feedback_tables(self) -> Feedback:
        return cast(Feedback, self.feedback or {})

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


def decode_command(payload: bytes) -> Command:
    _check_size(payload)
    _check_parts(payload)
    try:
        return Command.model_validate_json(payload)
    except ValidationError as error:
        raise _explained(error) from None


def shorten_command(payload: bytes, largest: int) -> list[bytes]:
    """A queue needs neither the reasons nor the mode. The toll goes next, and the routes last."""
    command = decode_command(payload)
    routes = {route: each | {"why": ""} for route, each in (command.routes or {}).items()}
    cuts: list[dict[str, Any]] = [
        {"reason": "see the log", "mode": None},
        {"routes": routes or None},
        {"toll": None},
        {"routes": None, "min": None},
    ]
    for cut in cuts:
        command = command.model_copy(update=cut)
        if len(shorter := command.encode()) <= largest:
            return [shorter]
    return []


def encode(message: Mapping[str, Any]) -> bytes:
    return to_json(message, inf_nan_mode="null")
