// Draws request counts over time as SVG bar charts.

import { fill, h, svg } from "./dom.js";
import { number, sum } from "./format.js";

/**
 * Draws stacked bars. Refused requests are at the bottom, where a small count is easiest to see.
 * @param {Traffic} traffic
 */
export function trafficChart({ from, step, allowed, refused }) {
  const top = roundUp(Math.max(...allowed.map((passed, at) => passed + refused[at])));
  const clock = (/** @type {number} */ at) =>
    new Date(Date.parse(from) + at * step * 1000).toLocaleTimeString(undefined, {
      timeStyle: "short",
    });
  const usual = `Requests per ${step === 60 ? "minute" : `${step / 60} minutes`}`;
  const caption = h("figcaption", {}, usual);
  const bars = allowed.map((passed, at) => {
    const low = barHeight(refused[at], top, 1);
    const high = barHeight(passed, top, 1);
    const text = `${clock(at)}: ${number(passed)} allowed, ${number(refused[at])} refused`;
    return svg(
      "g",
      { pointerenter: () => fill(caption, text) },
      svg("rect", { class: "slot", x: at, width: 1, height: 100 }),
      svg("rect", { class: "refused", x: at + 0.12, width: 0.76, y: 100 - low, height: low }),
      svg("rect", {
        class: "allowed",
        x: at + 0.12,
        width: 0.76,
        y: 100 - low - high,
        height: high,
      }),
    );
  });
  const lines = [0, 50, 100].map((y) => svg("line", { x2: allowed.length, y1: y, y2: y }));
  const label = `${usual} since ${clock(0)}: ${number(sum(allowed))} allowed and ${number(sum(refused))} refused`;
  const short = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });
  return h(
    "figure",
    { class: "chart", pointerleave: () => fill(caption, usual) },
    caption,
    h(
      "div",
      { class: "y-axis" },
      [top, top / 2, 0].map((value) => h("span", {}, short.format(value))),
    ),
    svg("svg", { ...stretched(allowed.length), role: "img", "aria-label": label }, lines, bars),
    h(
      "div",
      { class: "x-axis" },
      [clock(0), clock(allowed.length / 2), "now"].map((text) => h("span", {}, text)),
    ),
  );
}

/** @param {number[]} counts */
export function sparkline(counts) {
  const top = Math.max(1, ...counts);
  const bars = counts.map((value, x) => {
    const height = barHeight(value, top, 10);
    return value > 0 && svg("rect", { x, width: 1, y: 100 - height, height });
  });
  return svg(
    "svg",
    { ...stretched(counts.length), class: "sparkline", "aria-hidden": "true" },
    bars,
  );
}

/**
 * Returns a bar's height in percent. A count above zero gets at least `least`, so that it shows.
 * @type {(value: number, top: number, least: number) => number}
 */
function barHeight(value, top, least) {
  return value === 0 ? 0 : Math.max(least, (100 * value) / top);
}

/** @param {number} width */
const stretched = (width) => ({ viewBox: `0 0 ${width} 100`, preserveAspectRatio: "none" });

/**
 * Rounds up to an even round number, so that the middle label of the axis is a whole number.
 * @param {number} value
 */
function roundUp(value) {
  const scale = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return scale * ([2, 4, 6, 8].find((factor) => factor * scale >= value) ?? 10);
}
