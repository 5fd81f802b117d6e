"""Makes a log's tables tables of jobs: adds what its layout derives, and leaves out other rows."""

import polars as pl

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.web.routes import Routes

from ..reading import PROBLEM, Layout, Notes, Options
from .columns import ROUTE, column_named, usual
from .layouts import method_and_url_in, number, text
from .routes import routes_of

REFUSED, GAVE_UP = "\0refused", "\0gave up"
SWITCHING = 101  # the status of a WebSocket, which is open for long and no work


class Requests:
    def __init__(
        self, names: list[str], layout: Layout, options: Options, notes: Notes, routes: Routes
    ) -> None:
        """`routes` has learnt from the files before this one."""
        self.names = list(dict.fromkeys([*names, *layout.derived]))
        self._layout, self._notes, self._routes = layout, notes, routes
        self._status = usual("status", self.names)
        self._method, self._url = self._method_and_url()
        self.names += [ROUTE] * (self._url is not None)
        self._is_job: pl.Expr | None = None
        self._only = pl.lit(True)
        if options.only:
            name, equals, value = options.only.partition("=")
            if not equals:
                raise InputError("--only: write it as COLUMN=VALUE")
            self._only = text(column_named(name, "only", self.names)) == value
        self._filters = bool(layout.is_log or options.only)

    def _method_and_url(self) -> tuple[pl.Expr | None, pl.Expr | None]:
        """Read the method and URL from columns of their own, or from a request's first line."""
        if ROUTE in self.names:
            return None, None
        method, url, line = (usual(role, self.names) for role in ("method", "url", "request line"))
        if url:
            return text(method) if method else None, text(url)
        if line and self._status:
            return method_and_url_in(text(line))
        return None, None

    def jobs_of(self, table: pl.DataFrame) -> pl.DataFrame:
        layout = self._layout
        if layout.derived:
            table = table.with_columns(**layout.derived)
        for name, fate in ((REFUSED, layout.refused), (GAVE_UP, layout.timed_out)):
            if fate is not None and set(fate.meta.root_names()) <= set(table.columns):
                table = table.with_columns(fate.alias(name))
        if self._url is not None:
            method = pl.lit("") if self._method is None else self._method
            status = number(self._status) if self._status else pl.lit(None, pl.Float64)
            requests = table.select(url=self._url, method=method, status=status)
            table = table.with_columns(routes_of(requests, self._routes).alias(ROUTE))
        if not self._filters:
            return table
        wanted = {name for each in layout.jobs for name in each.meta.root_names()}
        absent = wanted - set(table.columns)
        whole = table.with_columns(pl.lit(None, pl.String).alias(name) for name in absent)
        if self._is_job is None:
            self._is_job = next(
                (each for each in layout.jobs if whole.select(each.any()).item()), None
            )
        is_job = self._is_job if self._is_job is not None else pl.lit(not layout.jobs)
        if self._status and layout.is_log:
            is_job &= number(self._status).ne_missing(SWITCHING)
        jobs = whole.filter((is_job & self._only) | pl.col(PROBLEM).is_not_null()).drop(absent)
        self._notes.not_jobs += len(table) - len(jobs)
        return self._with_masked(jobs, layout.hint) if layout.hint and layout.hint in jobs else jobs

    def _with_masked(self, jobs: pl.DataFrame, name: str) -> pl.DataFrame:
        """The name of a span or a sample is often its request, whose path may hold a secret."""
        requests = jobs.select(
            url=text(name).str.extract(r"(?:^| )((?:\w+://|/)\S*)"),
            method=text(name).str.extract(r"^([A-Za-z]+) ").str.to_uppercase(),
            status=pl.lit(None, pl.Float64),
        )
        routes = routes_of(requests, self._routes)
        return jobs.with_columns(
            pl.when(requests["url"].is_null()).then(text(name)).otherwise(routes).alias(name)
        )
