// Charts of a queue's history, drawn by uPlot. The legend shows the values under the pointer.

import { clock, day, html, moment } from "./dom.js";

const HEIGHT = 130; // pixels
const MIN_GAP = 15, MIN_SPAN = 10; // seconds
const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`);

// A value between two gaps has no line to show it.
const lonePoints = (values) => [...values.keys()].filter((n) => values[n] !== null && (values[n - 1] ?? values[n + 1] ?? null) === null);

// Ticks that are an hour or more apart have their date in place of the seconds.
const ticks = (times) => times.map((at) => (times[1] - times[0] >= 3600 ? `${day(at)} ${clock(at).slice(0, 5)}` : clock(at)));

// A series is {label, colour, read}, where `read` takes a sample, and may be `dashed` or `filled`.
export class Chart {
  constructor(title, format, series) {
    const frame = html("div", {});
    this.node = html("figure", {}, html("figcaption", {}, title), frame);
    this.series = series;
    const axis = { stroke: colour("faint"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false } };
    // Away from the pointer, the legend has the latest values.
    const value = (write) => (plot, hovered, n, index) => write(index === null ? plot.data[n].at(-1) : hovered);
    this.plot = new uPlot({
      width: 300,
      height: HEIGHT,
      cursor: { y: false, drag: { x: false } },
      scales: {
        x: { range: (_, first, last) => [Math.min(first, last - MIN_SPAN), last] },
        y: { range: (_, low, high) => [Math.min(1.05 * low, 0), Math.max(1.05 * high, 0) || (low ? 0 : 1)] },
      },
      axes: [
        { ...axis, size: 24, space: 90, grid: { show: false }, values: (_, times) => ticks(times) },
        { ...axis, size: 66, space: 28, values: (_, values) => values.map(format) },
      ],
      series: [
        { label: "at", value: value(moment) },
        ...series.map((each) => ({
          label: each.label,
          stroke: colour(each.colour),
          fill: each.filled ? colour("wash") : undefined,
          dash: each.dashed ? [5, 4] : undefined,
          width: 1.5,
          spanGaps: false,
          points: { show: true, size: 3, width: 0, fill: colour(each.colour), filter: (plot, n) => lonePoints(plot.data[n]) },
          value: value(format),
        })),
      ],
    }, [[], ...series.map(() => [])], frame);
    this.observer = new ResizeObserver(() => frame.clientWidth && this.plot.setSize({ width: frame.clientWidth, height: HEIGHT }));
    this.observer.observe(frame);
  }

  update(history) {
    // A time without samples, as while the service was away, is a gap and not a straight line.
    const isAfterGap = (sample, n) => n > 0 && sample.at - history[n - 1].at > Math.max(3 * sample.seconds, MIN_GAP);
    const samples = history.flatMap((sample, n) => (isAfterGap(sample, n) ? [null, sample] : [sample]));
    const column = (read) => samples.map((sample) => sample && read(sample)).map((value) => (Number.isFinite(value) ? value : null));
    this.plot.setData([samples.map((sample, n) => (sample ?? samples[n + 1]).at - (sample ? 0 : 1)), ...this.series.map((each) => column(each.read))]);
  }

  destroy() {
    this.observer.disconnect();
    this.plot.destroy();
  }
}
