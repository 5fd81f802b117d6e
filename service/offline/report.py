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

from .advice import Advice
from .result import Result
from .tolls import hint_rows

CLASSES_PLOTTED = 8
NARROW, WIDE = 3.5, 10.0  # inches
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


def write_report(path: Path, advice: Advice, result: Result | None = None) -> None:
    title = f"Limits for {Path(advice.run.trace.name).name}"
    parts = [f"<h1>{escape(title)}</h1>", _text(advice.preface())]
    parts.append(f'<div class="verdict">{_text(advice.verdict())}</div>')
    if rows := advice.routes.rows():
        parts += ["<h2>The routes</h2>", _table(rows)]
    if result:
        parts += ["<h2>Under the controller</h2>", _text([" ".join(result.remarks())])]
    if not advice.routes.had_fault:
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


def _for_any_screen(draw: Callable[[Axes], None]) -> str:
    """A plot's text shrinks with it, so a phone gets one that was drawn narrow."""
    return f'<div class="wide">{_plot(draw, WIDE)}</div><div class="narrow">{_plot(draw)}</div>'


def _plot(draw: Callable[[Axes], None], inches: float = NARROW) -> str:
    svg = io.StringIO()
    with matplotlib.rc_context(_PLOTS), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own; and a flat curve is no fault.
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure(figsize=(inches, 3.0), layout="constrained")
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
