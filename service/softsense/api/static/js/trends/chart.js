// One trend's plot: uPlot gives the axes, the cursor and the dragging, and paint.js the rest.

import uPlot from "../../vendor/uplot/uPlot.esm.js";
import { DAY, MINUTE, SECOND, clamp, clockOf, dateOf, figure } from "../format.js";
import { FONT, paint } from "./paint.js";
import { extentOf } from "./scene.js";

const FAR = 1e5; // pixels; a canvas drops a path that strays much further
const AXIS = {
  font: FONT,
  stroke: "#41474d",
  grid: { stroke: "#e2e4e6", width: 1 },
  ticks: { show: false },
};

const isTall = (plot) => plot.height > 220;

/** On a tall plot the date stands under the first tick, and wherever it changes. */
function timeLabels(plot, ticks, _axis, _space, step) {
  return ticks.map((time, at) => {
    const { max, min } = plot.scales.x;
    if (((max - time) / (max - min)) * plot.width < 30) return null; // it would be cut off
    if (step >= DAY) return dateOf(time);
    const fraction = step < SECOND ? ((time % SECOND) / SECOND).toFixed(2).slice(1) : "";
    const clock = step >= MINUTE ? clockOf(time).slice(0, 5) : clockOf(time) + fraction;
    const isNewDay = at === 0 || dateOf(time) !== dateOf(ticks[at - 1]);
    return isNewDay && isTall(plot) ? `${clock}\n${dateOf(time)}` : clock;
  });
}

function valueLabels(_plot, ticks) {
  const texts = ticks.map((value) => figure(value, 8));
  if (texts.some((text) => text.includes("e"))) return texts;
  const decimals = Math.max(...texts.map((text) => text.split(".")[1]?.length ?? 0));
  return ticks.map((value) => value.toFixed(decimals));
}

export class Chart {
  #plot;
  #scene = null;
  #watcher;

  /** `onZoom(from, to)` follows a drag, and `onPoint(share of the width, or null)` the pointer. */
  constructor(node, { onZoom, onPoint }) {
    const options = {
      width: 300,
      height: 100,
      ms: 1,
      padding: [8, 10, 0, 0],
      legend: { show: false },
      series: [{}, { paths: () => null, points: { show: false } }],
      scales: { x: { auto: false }, y: { auto: false } },
      axes: [
        {
          ...AXIS,
          space: 90,
          size: (plot) => (isTall(plot) ? 36 : 21),
          gap: 4,
          lineGap: 1.2,
          values: timeLabels,
        },
        { ...AXIS, space: 24, size: 66, values: valueLabels },
      ],
      cursor: {
        x: false,
        y: false,
        points: { show: false },
        drag: { setScale: false, dist: 8 },
        bind: { dblclick: () => null },
      },
      hooks: {
        draw: [(plot) => this.#scene && this.#paint(plot)],
        setSelect: [
          (plot) => {
            const { left, width } = plot.select;
            plot.setSelect({ left: 0, width: 0 }, false);
            if (width > 0) onZoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
          },
        ],
      },
    };
    const plot = (this.#plot = new uPlot(options, [[], []], node));
    this.over = plot.over;
    const point = (event) =>
      onPoint((event.clientX - this.over.getBoundingClientRect().left) / this.over.clientWidth);
    this.over.addEventListener("pointermove", point);
    this.over.addEventListener("pointerdown", point);
    this.over.addEventListener(
      "pointerleave",
      (event) => event.pointerType === "touch" || onPoint(null),
    );
    this.#watcher = new ResizeObserver(() => {
      if (node.clientWidth) plot.setSize({ width: node.clientWidth, height: node.clientHeight });
    });
    this.#watcher.observe(node);
  }

  show(scene) {
    const [low, high] = extentOf(scene) ?? [0, 1];
    const margin = Math.max((high - low) * 0.08, Math.abs(high) * 1e-6) || 1;
    const spare = high === low ? Math.abs(high) * 0.05 || 1 : margin;
    const { min, max } = this.#plot.scales.y;
    // The scale stays while it fits fairly well, so that the trend does not breathe.
    const stays =
      min != null && min < low && max > high && max - min < 1.35 * (high - low + 2 * spare);
    this.#scene = scene;
    this.#plot.batch(() => {
      this.#plot.setData(
        [
          [scene.from, scene.to],
          [low, high],
        ],
        false,
      );
      this.#plot.setScale("x", { min: scene.from, max: scene.to });
      this.#plot.setScale("y", stays ? { min, max } : { min: low - spare, max: high + spare });
    });
  }

  #paint(plot) {
    const { ctx: pen, bbox } = plot;
    const ratio = uPlot.pxRatio;
    const frame = {
      width: bbox.width / ratio,
      height: bbox.height / ratio,
      x: (time) => clamp(plot.valToPos(time, "x"), -FAR, FAR),
      y: (value) => clamp(plot.valToPos(value, "y"), -FAR, FAR),
    };
    pen.save();
    pen.setTransform(ratio, 0, 0, ratio, bbox.left, bbox.top);
    pen.beginPath();
    pen.rect(0, 0, frame.width, frame.height);
    pen.clip();
    paint(pen, frame, this.#scene);
    pen.restore();
  }

  remove() {
    this.#watcher.disconnect();
    this.#plot.destroy();
  }
}
