"""One self-contained HTML page for `advise` and `replay --report`."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from queuetune.adapters.client.errors import InputError
from queuetune.estimator.core.cost import PRICE_FACTORS
from queuetune.service.terminal import duration, number, pairs, unit_of

from . import spells
from .advice import Advice, NoAdvice
from .result import Result
from .routes import ROUTES_SHOWN, RouteWatch
from .tolls import hint_rows

CLASSES_PLOTTED, SPELLS_DRAWN = 8, 40  # the second for each route
NARROW, WIDE, HEIGHT = 3.5, 10.0, 3.0  # inches
# The colour and the height of a spell's bar. Failures lie on top of a wait, so theirs are thinner.
_BARS = {
    spells.WAITED: ("#f2a33c", 0.7),
    spells.SLOWER: ("#7fb2dc", 0.7),
    spells.REJECTED: ("#8c8c8c", 0.2),
    spells.HUNG: ("#7b3294", 0.45),
    spells.TIMED_OUT_IN_LINE: ("#8c564b", 0.45),
    spells.FAILED_SLOWLY: ("#c0272d", 0.45),
    spells.FAILED: ("#f07f9a", 0.45),
}
_CURVES = "Cost", "Wait", "Loss"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: 0 } h2 { font-size: 1.2rem; margin: 2rem 0 .3rem }
.verdict { background: #eef5fb; border-left: 4px solid #1f6fb2; padding: .2rem 1rem }
.plots { display: grid; gap: 1rem;
         grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)) }
.wide { display: none } .narrow { max-width: 28rem }
@media (min-width: 50rem) { .wide { display: block } .narrow { display: none } }
svg { width: 100%; height: auto } p { overflow-wrap: anywhere } summary { cursor: pointer }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td { white-space: nowrap }
th, td { text-align: right; padding: .15rem .5rem; border-bottom: 1px solid #dde3ea }
:is(th, td):first-child { text-align: left }
"""
_PLOTS: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # A class may have dollar signs in its name.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
}


def write_report(path: Path, advice: Advice | NoAdvice, result: Result | None = None) -> None:
    title = f"Limits for {Path(advice.run.trace.name).name}"
    parts = [f"<h1>{escape(title)}</h1>", _text(advice.preface())]
    parts.append(f'<div class="verdict">{_text(advice.verdict())}</div>')
    if advice.routes.spells():
        parts += ["<h2>When it happened</h2>", _timeline(advice.routes, advice.run.trace.duration)]
    for heading, rows in advice.routes.tables().items():
        parts += [f"<h2>{heading}</h2>", _table(rows)]
    if result:
        parts += ["<h2>Under the controller</h2>", _text([" ".join(result.remarks())])]
    if isinstance(advice, Advice):
        parts += _simulated(advice, result)
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>\n"
    )
    try:
        path.write_text(page + "\n".join(parts) + "\n</body></html>\n", "utf-8", "replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; choose another file with --report") from None


def _simulated(advice: Advice, result: Result | None) -> list[str]:
    """The parts of the page that rest on the simulation of fixed limits."""
    parts = []
    if result:
        parts.append(_for_any_screen(partial(_draw_path, advice=advice, result=result)))
    if kinds := (result and result.controller.kinds) or (advice.toll and advice.toll.kinds):
        parts += ["<h2>Whom the toll rejects</h2>", _table(hint_rows(kinds, None))]
    parts += [
        "<h2>Latency against rejections</h2>",
        _text(["Fewer rejections mean longer latencies. Your price picks a point of this curve."]),
        _for_any_screen(partial(_draw_trade_off, advice=advice)),
        _table(_price_rows(advice)),
    ]
    for j, name in enumerate(advice.sweep.classes):
        parts.append(f"<h2>The limit of {escape(name)}</h2>")
        if len(advice.curves) > 1:
            others = "share the rest" if advice.sweep.settings.total else "stay at their best"
            parts.append(_text([f"The other limits {others}. Figures are for all jobs."]))
        if j < CLASSES_PLOTTED:
            plots = (_plot(partial(_draw_curve, advice=advice, j=j, what=what)) for what in _CURVES)
            parts.append(f'<div class="plots">{"".join(plots)}</div>')
        rows = _table(advice.rows(j, advice.curves[j]))
        parts.append(f"<details><summary>Every limit tried</summary>{rows}</details>")
    return parts


def _text(lines: Sequence[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def _table(rows: list[list[str]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>\n"

    body = "".join(row(cells, "td") for cells in rows[1:])
    return f'<div class="table"><table>{row(rows[0], "th")}{body}</table></div>'


def _price_rows(advice: Advice) -> list[list[str]]:
    rows = [
        [
            "If a rejection is as bad as a latency of",
            "best of those tried",
            "mean latency",
            "rejected",
        ]
    ]
    for prices, point in advice.sweep.by_price((0.01, *PRICE_FACTORS, 100)):
        price = ", ".join(dict.fromkeys(map(duration, prices.values())))
        cells = pairs(advice.named(point)), duration(point.mean_wait()), f"{point.loss():.2%}"
        rows.append([price, *cells])
    return rows


def _timeline(routes: RouteWatch, length: float) -> str:
    shown = routes.figures[:ROUTES_SHOWN]

    def draw(axes: Axes) -> None:
        for row, route in enumerate(shown):
            for spell in sorted(route.spells, key=lambda each: -each.jobs)[:SPELLS_DRAWN]:
                (colour, height), seconds = _BARS[spell.what], spell.until - spell.since
                # The edge keeps a short spell in sight.
                axes.barh(
                    row,
                    seconds,
                    height,
                    spell.since,
                    fc=colour,
                    ec=colour,
                    zorder=2 - height,
                    label=spell.what,
                )
            if route.limited_since is not None:
                axes.plot(route.limited_since, row, "k>", label="first limited")
        axes.set(xlim=(0, length), ylim=(len(shown) - 0.5, -0.5))
        is_narrow = axes.figure.bbox_inches.width < WIDE  # type: ignore[union-attr]
        most = 16 if is_narrow else 40
        names = [r.route if len(r.route) <= most else f"…{r.route[1 - most :]}" for r in shown]
        axes.set_yticks(range(len(shown)), names)
        ticks = [length * part for part in ((0.15, 0.75) if is_narrow else (0, 0.25, 0.5, 0.75, 1))]
        axes.set_xticks(ticks, [routes.when(each).replace(" ", "\n", 1) for each in ticks])
        handles, labels = axes.get_legend_handles_labels()
        legend = dict(zip(labels, handles, strict=True))
        axes.figure.legend(
            legend.values(), legend, loc="outside upper right", ncols=2 if is_narrow else 5
        )

    return _for_any_screen(draw, 1.2 + 0.25 * len(shown))


def _for_any_screen(draw: Callable[[Axes], None], height: float = HEIGHT) -> str:
    """A plot's text shrinks with it, so a phone gets one that was drawn narrow."""
    wide, narrow = (_plot(draw, inches, height) for inches in (WIDE, NARROW))
    return f'<div class="wide">{wide}</div><div class="narrow">{narrow}</div>'


def _plot(draw: Callable[[Axes], None], inches: float = NARROW, height: float = HEIGHT) -> str:
    svg = io.StringIO()
    with matplotlib.rc_context(_PLOTS), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own; and a flat curve is no fault.
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure(figsize=(inches, height), layout="constrained")
        draw(figure.subplots())
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(svg, format="svg", metadata=metadata)
    return svg.getvalue()[svg.getvalue().index("<svg") :]


def _logarithmic(axes: Axes, axis: str, label: Callable[[float], str] = number) -> None:
    """Call this after plotting."""
    getattr(axes, f"set_{axis}scale")("log")
    ticks = getattr(axes, f"{axis}axis")
    low, high = ticks.get_view_interval()
    ticks.set_major_locator(LogLocator(subs=(1,) if high > 150 * low else (1, 2, 5)))
    ticks.set_major_formatter(lambda value, _: label(value))
    ticks.set_minor_formatter(NullFormatter())


def _draw_curve(axes: Axes, advice: Advice, j: int, what: str) -> None:
    points, best = advice.curves[j], advice.best
    thresholds = [point.thresholds[j] for point in points]
    if what == "Cost":
        axes.plot(thresholds, [point.cost for point in points])
        axes.plot(best.thresholds[j], best.cost, "o", color="C3")
        axes.set_ylim(0, 1.05 * min(max(point.cost for point in points), 4 * best.cost) or 1)
        axes.yaxis.set_major_formatter(lambda value, _: number(value))
    elif what == "Wait":
        axes.plot(thresholds, [point.mean_wait() for point in points], label="mean")
        axes.plot(thresholds, [point.p99_waits[-1] for point in points], label="p99")
        _logarithmic(axes, "y", duration)
        axes.legend()
    else:
        axes.plot(thresholds, [point.loss() for point in points])
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.axvline(best.thresholds[j], color="C3", linewidth=0.8)
    axes.set(title=what, xlabel="threshold")
    _logarithmic(axes, "x")


def _draw_trade_off(axes: Axes, advice: Advice) -> None:
    front = [(point.loss(), point.mean_wait()) for point in advice.front()]
    axes.plot(*zip(*front, strict=True), ".-", markersize=3)
    toll = advice.toll.point if advice.toll and not advice.toll.why_not else None
    marks = (advice.best, "best", "C3"), (advice.start, "yours", "C7"), (toll, "toll", "C2")
    for point, label, colour in marks:
        if point:
            axes.plot(point.loss(), point.mean_wait(), "o", color=colour, label=label)
    axes.set(xlabel="rejected", ylabel="mean latency")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    _logarithmic(axes, "y", duration)
    axes.legend()


def _draw_path(axes: Axes, advice: Advice, result: Result) -> None:
    lines, names = [], advice.sweep.classes[:CLASSES_PLOTTED]
    start = advice.run.settings.start
    length = advice.run.trace.duration
    unit, seconds = unit_of(length)
    for name, best in zip(names, advice.best.thresholds, strict=False):
        steps = [(time, values[name]) for time, values in result.path if name in values]
        first = [] if advice.run.trace.has_events and steps else [(0.0, start(name))]
        last = length, (steps or first)[-1][1]
        times, values = zip(*first, *steps, last, strict=True)
        lines += axes.step([time / seconds for time in times], values, where="post")
        axes.axhline(best, color=lines[-1].get_color(), linestyle=":", linewidth=1)
    axes.set(ylabel="limit (dotted: best fixed)", xlabel=f"time ({unit})")
    _logarithmic(axes, "y")
    axes.legend(
        lines, [name[:24] for name in names], loc="lower left", bbox_to_anchor=(0, 1), ncols=2
    )
