"""The output of Slurm's sacct, with bars or in columns."""

import itertools
import re
from collections.abc import Iterator

import polars as pl

from queuetune.adapters.client.errors import InputError

from ..reading import LINE, PROBLEM, Layout, OpenedFile
from .lines import TEXT, first_lines, tables_of

_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d|Unknown|None")
_XDMOD_FIELDS = 26  # Open XDMoD's sacct command, whose fourth field is the partition
_NO_TIMES = (
    "this output of sacct has no times. Write it with: "
    "sacct --allusers --allocations --parsable2 --format=JobID,Partition,Submit,Start,End"
)


def open_sacct(head: bytes, rest: Iterator[bytes]) -> OpenedFile | None:
    if not (sample := first_lines(head).head(2).to_list()):
        return None
    if in_columns := bool(re.fullmatch(r"-+( -+)+ *", sample[-1])):
        spans = [each.span() for each in re.finditer("-+", sample[-1])]
        first = [sample[0][start:end].strip() for start, end in spans]
        fields = [pl.col(TEXT).str.slice(a, b - a).str.strip_chars() for a, b in spans]
    else:
        first = [field.strip() for field in sample[0].split("|")]
        fields = [
            pl.col(TEXT).str.split("|").list.get(n, null_on_oob=True) for n in range(len(first))
        ]
    names = [field.lower() for field in first]
    has_id = not {"jobid", "jobidraw"}.isdisjoint(names)
    if has_id and {"submit", "start"}.isdisjoint(names) and {"exitcode", "alloccpus"} & set(names):
        raise InputError(_NO_TIMES)
    if has_id and not {"submit", "start"}.isdisjoint(names):
        headers = sample[: 1 + in_columns]
    elif roles := _without_header(first):
        names, headers = roles, []
    else:
        return None
    columns = {name: fields[names.index(name)] for name in names}

    def split(lines: pl.DataFrame) -> pl.DataFrame:
        table = lines.filter(~pl.col(TEXT).is_in(headers)).select(LINE, **columns)
        step = pl.col("jobid" if "jobid" in columns else "jobidraw").str.contains(".", literal=True)
        return table.with_columns(pl.when(step).then(pl.lit("a step of a job")).alias(PROBLEM))

    class_ = "partition" if "partition" in columns else "none"
    layout = Layout(
        class_=class_, size="elapsed" if "end" not in names and "elapsed" in names else None
    )
    return OpenedFile(
        "sacct", list(columns), tables_of(itertools.chain([head], rest), split), layout=layout
    )


def _without_header(first: list[str]) -> list[str] | None:
    """Name the times by their usual order: submit, perhaps eligible, start and end."""
    times = [n for n, field in enumerate(first) if _TIME.fullmatch(field)]
    if len(times) not in (3, 4) or not re.fullmatch(r"\d[\w.+\[\]%,-]*", first[0]):
        return None
    roles = {0: "jobid", times[0]: "submit", times[-2]: "start", times[-1]: "end"}
    if len(first) >= _XDMOD_FIELDS and times[0] == 10:
        roles[3] = "partition"
    return [roles.get(n, str(n + 1)) for n in range(len(first))]
