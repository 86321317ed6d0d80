// A view as one drawing with its title and legend, the size of a slide whatever the window's is.
// Bokeh exports only what a canvas holds, which is pixels, so the drawing is made from its layers.

import { withDetail } from "./display.js";
import { byId, document, download, element } from "./page.js";
import { describePlot, PLOTS } from "./plots.js";

const SLIDE = { width: 1280, height: 720, left: 110, right: 30, margin: 16, axis: 62, gap: 18 };
const FONT_PX = 18, LINE_PX = 26, FONT = "Arial, Helvetica, sans-serif", INK = "#1c2127";
const ENLARGED = 1.4; // Lines and markers are this much bolder than on the page.
const PNG_SCALE = 2;
// Each marker's outline at a radius of one; any other is a circle.
const MARKERS = {
  triangle: [[0, -1], [1, 0.8], [-1, 0.8]],
  "inverted_triangle": [[0, 1], [1, -0.8], [-1, -0.8]],
  diamond: [[0, -1], [0.7, 0], [0, 1], [-0.7, 0]],
  x: [[-1, -1], [1, 1], [0, 0], [1, -1], [-1, 1], [0, 0]],
};

export function drawTraces() {
  const notes = [byId("event").textContent];
  if (byId("thinning").className) notes.push(byId("thinning").textContent);
  if (!byId("storing").hidden) notes.push(`At the slider: ${byId("tried").value}.`);
  const plots = withDetail(PNG_SCALE * SLIDE.width, () => PLOTS.map(describePlot));
  const [name, state, about] = ["name", "badge", "about"].map((id) => byId(id).textContent);
  const title = `${name} (${state}): ${about}. ${notes.join(" ")}`;
  return drawView("trace-view", title, plots, [0.75, 0.25], SLIDE.height);
}

export function drawResistance() {
  const plots = [describePlot("resistance")], title = "The resistance that was subtracted";
  return drawView("resistance-view", title, plots, [1], SLIDE.height * 2 / 3);
}

export function saveSvg(drawing, name) {
  download(new Blob([toText(drawing)], { type: "image/svg+xml" }), `${name}.svg`);
}

export async function savePng(drawing, name) {
  const image = element("img"), canvas = element("canvas");
  image.src = `data:image/svg+xml,${encodeURIComponent(toText(drawing))}`;
  await image.decode();
  Object.assign(canvas, { width: PNG_SCALE * image.width, height: PNG_SCALE * image.height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  canvas.toBlob((blob) => download(blob, `${name}.png`));
}

function toText(drawing) {
  return new globalThis.XMLSerializer().serializeToString(drawing);
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function drawView(view, title, plots, shares, height) {
  const { width, margin, axis, gap } = SLIDE;
  const keys = byId(view).querySelectorAll(".key:not(.absent, input:not(:checked) + *)");
  const words = title.split(/[\s\p{Cc}]+/u).filter(Boolean).map((word) => ["", "", `${word} `]);
  const entries = [...keys].map((
    { firstChild: symbol, lastChild: name },
  ) => [symbol.textContent, symbol.style.color, ` ${name.textContent}\u2003`]);
  const lines = [...wrap(words), ...wrap(entries)];
  const texts = lines.map((line, k) =>
    shape("text", { x: margin, y: (k + 1) * LINE_PX, fill: INK }, ...line)
  );
  let top = lines.length * LINE_PX + gap;
  const room = height - top - axis - gap * (plots.length - 1);
  const frames = plots.map((plot, k) => {
    const frame = drawPlot(plot, top, room * shares[k], k === plots.length - 1);
    top += room * shares[k] + gap;
    return frame;
  });
  const font = { "font-family": FONT, "font-size": FONT_PX };
  const paper = shape("rect", { width, height, fill: "white" });
  const size = { width, height, viewBox: `0 0 ${width} ${height}` };
  return shape("svg", { ...size, ...font }, paper, ...texts, ...frames);
}

/** Lines that fit the slide, from pieces that each are a symbol, its colour and some text. */
function wrap(pieces) {
  const pen = element("canvas").getContext("2d"), lines = [];
  pen.font = `${FONT_PX}px ${FONT}`;
  let x = Infinity;
  for (const [symbol, fill, text] of pieces) {
    const { width } = pen.measureText(symbol + text);
    if (x + width > SLIDE.width - 2 * SLIDE.margin) x = 0, lines.push([]);
    lines.at(-1).push(...(symbol ? [shape("tspan", { fill }, symbol)] : []), text);
    x += width;
  }
  return lines;
}

function drawPlot({ name, x, y, layers }, top, height, isLast) {
  const { left } = SLIDE, width = SLIDE.width - left - SLIDE.right, bottom = top + height;
  const across = (value) => left + width * (value - x.start) / (x.end - x.start);
  const up = (value) => bottom - height * (value - y.start) / (y.end - y.start);
  const label = (text, x, y, anchor, more) =>
    shape("text", { x, y, "text-anchor": anchor, fill: INK, ...more }, text);
  const middle = top + height / 2, turned = { transform: `rotate(-90 30 ${middle})` };
  const labels = [label(y.title, 30, middle, "middle", turned)];
  let axes = `M${left},${top}V${bottom}`;
  for (const [value, text] of y.ticks) {
    axes += `M${left},${up(value)}h-7`;
    labels.push(label(text, left - 11, up(value) + FONT_PX / 3, "end"));
  }
  if (isLast) {
    axes += `M${left},${bottom}h${width}`;
    labels.push(label(x.title, left + width / 2, bottom + 2 * LINE_PX, "middle"));
    for (const [value, text] of x.ticks) {
      axes += `M${across(value)},${bottom}v7`;
      labels.push(label(text, across(value), bottom + LINE_PX, "middle"));
    }
  }
  const paths = layers.map((layer) =>
    shape("path", {
      "data-layer": layer.name,
      d: outline(layer, across, up, top, bottom),
      fill: layer.fill ?? "none",
      stroke: layer.line ?? "none",
      "stroke-opacity": layer.alpha,
      "stroke-width": ENLARGED * layer.width,
      "stroke-dasharray": layer.type === "VSpan" ? "3 5" : "none",
      "stroke-linejoin": "round",
      "stroke-linecap": "round",
    })
  );
  const id = `frame-${name}`, frame = shape("rect", { x: left, y: top, width, height });
  return shape(
    "g",
    {},
    shape("clipPath", { id }, frame),
    shape("g", { "clip-path": `url(#${id})` }, ...paths),
    shape("path", { d: axes, stroke: INK, fill: "none" }),
    ...labels,
  );
}

/** A layer as the steps of a path. */
function outline({ type, marker, size, data }, across, up, top, bottom) {
  const at = (x, y) => `${x.toFixed(2)},${y.toFixed(2)}`, radius = ENLARGED * size / 2;
  return Array.from(data.x ?? data.x0, (value, k) => {
    const x = across(value), y = up(data.y?.[k]);
    if (type === "VSpan") return `M${at(x, top)}V${bottom}`;
    if (type === "VStrip") {
      // Programs draw badly what lies very far outside, as the end of a long step can.
      const [first, last] = [x, across(data.x1[k])].map((end) =>
        Math.min(Math.max(end, 0), SLIDE.width)
      );
      return `M${at(first, top - 2)}V${bottom + 2}H${last}V${top - 2}Z`;
    }
    if (Number.isNaN(x + y)) return "";
    if (type !== "Scatter") {
      return (Number.isNaN(data.x[k - 1] + data.y[k - 1]) ? "M" : "L") + at(x, y);
    }
    const corners = MARKERS[marker]?.map(([dx, dy]) => at(x + radius * dx, y + radius * dy));
    const half = (side) => `a${radius},${radius} 0 1 0 ${2 * side * radius},0`;
    return corners ? `M${corners.join("L")}Z` : `M${at(x - radius, y)}${half(1)}${half(-1)}`;
  }).join("");
}
