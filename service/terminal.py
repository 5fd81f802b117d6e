"""Output for people. Users' text is never read as markup."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager


@contextmanager
def progress(title: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on stderr, if that is a terminal. Yields the function that advances it."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)


def warn(text: str) -> None:
    print(f"queuetune: note: {text}", file=sys.stderr)


def table(rows: Iterable[Sequence[str]]) -> str:
    """The first column is aligned left, the others right."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(cells).rstrip() for cells in lines)


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def unit_of(seconds: float) -> tuple[str, float]:
    """The unit in which this time reads best, and its length."""
    units = ("d", 86400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1), ("ms", 1e-3, 1)
    fitting = ((unit, length) for unit, length, least in units if seconds >= least * length)
    return next(fitting, ("us", 1e-6) if seconds else ("s", 1))


def duration(seconds: float) -> str:
    unit, length = unit_of(seconds)
    return f"{float(f'{seconds / length:.3g}'):g} {unit}"


def percent(part: float, whole: float) -> str:
    return f"{part / whole:.2%}" if whole else "-"


def pairs(values: Mapping[str, float]) -> str:
    """Write values as a flag takes them: `5` for one class, else `a=5,b=7`."""
    if len(values) == 1:
        return str(*values.values())
    return ",".join(f"{name}={value}" for name, value in values.items())


def against(cost: float, other: float) -> str:
    """Such as `12.5% less`."""
    if cost == other or other == 0:
        return "the same" if cost == other else "more"
    return f"{abs(cost / other - 1):.1%} {'less' if cost < other else 'more'}"


@contextmanager
def telling_of_compilation() -> Iterator[None]:
    """Says why a first run is slow to start, if stderr is a terminal and it comes to that."""
    if not (sys.stderr.isatty() and "numpy" in sys.modules):
        yield
        return
    from numba.core import event

    class Notice(event.Listener):  # type: ignore[misc]
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                self.told = True
                warn("compiling for this machine, which is needed only once")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield
