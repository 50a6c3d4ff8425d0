"use strict";

// Text enters the page only through `append`, which never reads it as markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function ticks(low, high, smallestStep = 0) {
  const rough = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(smallestStep, power * [1, 2, 5, 10].find((m) => m * power >= rough * 0.9));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function logTicks(low, high) {
  const powers = ticks(Math.floor(low), Math.ceil(high), 1);
  const multiples = high - low > 2.5 ? [1] : [1, 2, 5];
  const values = powers.flatMap((power) => multiples.map((m) => m * 10 ** power));
  return values.filter((value) => Math.log10(value) >= low && Math.log10(value) <= high);
}

function extent(values, margin) {
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  const padding = high - low > 1e-6 * Math.abs(high) ? (high - low) * margin : Math.abs(high) * 0.05 || 1;
  return [low - padding, high + padding];
}

const axisNumber = (value) =>
  value.toLocaleString("en", { maximumSignificantDigits: 5, notation: Math.abs(value) >= 1e4 ? "compact" : "standard" });

// A layer is {label, colour, x} with `y` (a line, or dots if `dots`) or `low` and `high` (a band).
// A null breaks a line. `marks` are labelled vertical rules.
function chart(title, layers, { xName, xLabel, marks = [], mayBeLog = false }) {
  const [width, height, left, right, top, bottom] = [540, 250, 50, 26, 10, 38];
  const heights = layers.flatMap((layer) => layer.y ?? [...layer.low, ...layer.high]).filter((v) => v !== null);
  if (!heights.length) return html("p", { class: "faint" }, "Nothing to show.");
  const [least, most] = extent(heights, 0);
  const isLog = mayBeLog && least > 0 && most > 20 * least;
  const stretch = isLog ? Math.log10 : (value) => value;
  const [y0, y1] = extent(heights.map(stretch), 0.06);
  const [x0, x1] = extent([...layers.flatMap((layer) => layer.x), ...marks.map((mark) => mark.x)], 0.015);
  const X = (value) => (left + ((value - x0) / (x1 - x0)) * (width - left - right)).toFixed(1);
  const Y = (value) => (height - bottom - ((stretch(value) - y0) / (y1 - y0)) * (height - bottom - top)).toFixed(1);
  const path = (x, y) =>
    y.map((v, i) => (v === null ? "" : `${i && y[i - 1] !== null ? "L" : "M"}${X(x[i])},${Y(v)}h0`)).join("");

  const grid = (isLog ? logTicks(y0, y1) : ticks(y0, y1)).flatMap((value) => [
    svg("path", { d: `M${left},${Y(value)}H${width - right}`, stroke: "var(--rule)" }),
    svg("text", { x: left - 6, y: +Y(value) + 4, "text-anchor": "end" }, axisNumber(value)),
  ]);
  const labels = ticks(x0, x1, xLabel ? 1 : 0).map((value) =>
    svg("text", { x: X(value), y: height - bottom + 16, "text-anchor": "middle" }, (xLabel ?? axisNumber)(value)),
  );
  const shapes = layers.map(({ colour, x, y, low, high, dots }) => {
    const paint = `var(--${colour})`;
    if (!y) {
      const outline = path([...x, ...[...x].reverse()], [...low, ...[...high].reverse()]);
      return svg("path", { d: outline + "Z", fill: paint, stroke: paint, opacity: 0.18 });
    }
    const d = dots ? path(x, y).replaceAll("L", "M") : path(x, y);
    const pen = { "stroke-width": dots ? 4 : 1.6, "stroke-linecap": "round", "stroke-linejoin": "round" };
    return svg("path", { d, fill: "none", stroke: paint, ...pen });
  });
  const rules = marks.flatMap(({ x, label }, row) => {
    const onRight = x > (x0 + x1) / 2;
    const place = { x: +X(x) + (onRight ? -4 : 4), y: height - bottom - 6 - 14 * row };
    return [
      svg("path", { d: `M${X(x)},${top}V${height - bottom}`, stroke: "var(--faint)", "stroke-dasharray": "3 3" }),
      svg("text", { ...place, "text-anchor": onRight ? "end" : "start" }, label),
    ];
  });
  const name = svg("text", { x: width / 2, y: height - 4, "text-anchor": "middle" }, xName);
  const legend = layers
    .filter((layer) => layer.label)
    .map(({ colour, label, dots }) => html("span", { style: `color: var(--${colour})` }, dots ? "● " : "— ", label));
  return html(
    "div",
    {},
    html("div", { class: "legend" }, legend, isLog && html("span", {}, "(log scale)")),
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title }, grid, labels, name, shapes, rules),
  );
}
