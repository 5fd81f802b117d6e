// Charts of a queue's history, drawn by uPlot. The legend shows the values under the pointer.

import { clock, html } from "./dom.js";

const HEIGHT = 130;
const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`);

// A series is {label, colour, read}, where `read` takes a sample, and may be `dashed` or `filled`.
export class Chart {
  constructor(title, format, series) {
    const frame = html("div", {});
    this.node = html("figure", {}, html("figcaption", {}, title), frame);
    this.series = series;
    const axis = { stroke: colour("faint"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false } };
    // Away from the pointer, the legend has the latest values.
    const value = (write) => (plot, hovered, n, index) => write(index === null ? plot.data[n].findLast(Number.isFinite) : hovered);
    this.plot = new uPlot({
      width: 300,
      height: HEIGHT,
      cursor: { y: false, drag: { x: false } },
      scales: { y: { range: (_, low, high) => [Math.min(1.05 * low, 0), Math.max(1.05 * high, 0) || (low ? 0 : 1)] } },
      axes: [
        { ...axis, size: 24, space: 90, grid: { show: false }, values: (_, times) => times.map(clock) },
        { ...axis, size: 58, space: 28, values: (_, values) => values.map(format) },
      ],
      series: [
        { label: "at", value: value(clock) },
        ...series.map((each) => ({
          label: each.label,
          stroke: colour(each.colour),
          fill: each.filled ? colour("wash") : undefined,
          dash: each.dashed ? [5, 4] : undefined,
          width: 1.5,
          spanGaps: true,
          points: { show: (plot) => plot.data[0].length < 3 },
          value: value(format),
        })),
      ],
    }, [[], ...series.map(() => [])], frame);
    this.observer = new ResizeObserver(() => frame.clientWidth && this.plot.setSize({ width: frame.clientWidth, height: HEIGHT }));
    this.observer.observe(frame);
  }

  update(history) {
    const column = (read) => history.map(read).map((value) => (Number.isFinite(value) ? value : null));
    this.plot.setData([column((sample) => sample.at), ...this.series.map((each) => column(each.read))]);
  }

  destroy() {
    this.observer.disconnect();
    this.plot.destroy();
  }
}
