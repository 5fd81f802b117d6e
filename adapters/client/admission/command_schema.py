"""What a command's fields may hold. A queue and the service both check commands by these.

They are schemas of pydantic-core, which the client has even where pydantic is not installed.
"""

from typing import Any

from pydantic_core import SchemaValidator
from pydantic_core import core_schema as schema

MAX_LIMIT = 10**12


def _table(values: Any) -> Any:
    """One error is enough. A table of millions would take seconds, and gigabytes."""
    return {**schema.dict_schema(schema.str_schema(), values), "fail_fast": True}


def _record(required: dict[str, Any], optional: dict[str, Any] | None = None) -> Any:
    fields = {name: schema.typed_dict_field(each) for name, each in required.items()}
    for name, each in (optional or {}).items():
        fields[name] = schema.typed_dict_field(each, required=False)
    return schema.typed_dict_schema(fields)


_COUNT = schema.no_info_after_validator_function(
    lambda count: min(count, MAX_LIMIT), schema.int_schema(ge=0, strict=True)
)
_CHANCES = _table(schema.float_schema(ge=0, le=1, strict=True))
_RULE = schema.tuple_schema([schema.float_schema(ge=0, lt=1e30, strict=True)] * 2)
_CLASS_RULES = {
    "min": _COUNT,
    "max": _COUNT,
    "total": _COUNT,
    "usual": _RULE,
    "labels": _table(_RULE),
    "first_step": schema.int_schema(),
    "steps": schema.list_schema(_RULE, fail_fast=True),
}
_LEVELS = _table(schema.int_schema(ge=0, le=MAX_LIMIT))

VERSION = schema.int_schema(ge=0, lt=2**53, strict=True)
COUNTS = _table(_COUNT)
FEEDBACK = _record({}, {"gain": _CHANCES, "level": _LEVELS, "slope": _CHANCES})
TOLL = _record({"free": _COUNT, "classes": _table(_record(_CLASS_RULES))})
ROUTES = _table(_record({"limits": COUNTS}, {"why": schema.str_schema()}))

_OPTIONAL = {
    "feedback": FEEDBACK,
    "toll": TOLL,
    "routes": ROUTES,
    "min": COUNTS,
    "restore": schema.any_schema(),
    "admit_all": schema.any_schema(),
}
COMMAND = SchemaValidator(
    _record(
        {"version": VERSION, "thresholds": COUNTS},
        {name: schema.nullable_schema(each) for name, each in _OPTIONAL.items()},
    )
)
