// Drawing what is in view of the chosen sweep, with the marks on it.

import { byId, showKeys } from "./page.js";
import { fill, model, onRange, PLOTS } from "./plots.js";
import { countBelow, errorAt, placesToDraw } from "./traces.js";

const MOST_DOTTED = 520; // Samples in view, up to which each is drawn as a dot.
const LONGEST_IN_MS = 1; // Seconds in view, up to which time is given in milliseconds.
// The scale of an edge always holds this many seconds either side of it. It leaves out spikes, from
// their thresholds (or this long before their peaks) until they have fallen.
const EDGE_S = 0.0005, RISE_S = 0.001, FALL_S = 0.004;

/**
 * What is drawn. `others` are overlaid, and `trial` is the voltage at the slider. `edge` has the
 * `time` of an edge, and the `start` and `end` of the view that is scaled to it.
 */
export const shown = {
  sweep: null,
  traces: null,
  others: [],
  trial: null,
  event: null,
  edge: null,
};
let limits = {}; // The limits to which each axis was last fitted, and their unit.
let pixels = MOST_DOTTED, isRequested = false;

export function startDisplay() {
  onRange(model("time"), requestDrawing);
  const measure = () => pixels = Math.max(byId("traces").clientWidth, MOST_DOTTED);
  measure();
  globalThis.addEventListener("resize", () => (measure(), requestDrawing()));
  byId("lock").onchange = refit;
}

export const isOn = (name) => byId(`show-${name}`)?.checked ?? true;

export function timeUnit() {
  const { start, end } = model("time");
  return end - start <= LONGEST_IN_MS
    ? { unit: "ms", perSecond: 1000 }
    : { unit: "s", perSecond: 1 };
}

export function samplesInView({ rate } = shown.sweep) {
  const { start, end } = model("time");
  return [start, end].map((time) => Math.round(time * rate * 1000) / 1000);
}

/** Draw with the axes fitted to the view, whatever they were zoomed to, unless they are locked. */
export function refit() {
  if (!byId("lock").checked) limits = {};
  requestDrawing();
}

export function requestDrawing() {
  if (!isRequested) queueMicrotask(draw);
  isRequested = true;
}

/** Return what `read` gives while the traces are drawn for `count` pixels, not the window's width. */
export function withDetail(count, read) {
  const usual = pixels;
  pixels = count;
  draw();
  pixels = usual;
  requestDrawing();
  return read();
}

function draw() {
  isRequested = false;
  const { sweep, traces, others, trial } = shown, [from, to] = samplesInView();
  const { held } = countInView(shown);
  const drawn = { main: [], lower: [] };
  for (const name of ["raw", "compensated", "lower"]) {
    const lines = isOn(name) ? others.map((one) => pointsOf(one, one.traces[name])) : [];
    drawn[name === "lower" ? name : "main"].push(...lines);
    fill(`overlaid ${name}`, {
      x: lines.flatMap(({ x }) => [...x, NaN]),
      y: lines.flatMap(({ y }) => [...y, NaN]),
    });
  }
  const lines = {
    raw: traces.raw,
    compensated: traces.compensated,
    trial,
    "lower trace": traces.lower,
  };
  for (const [name, values] of Object.entries(lines)) {
    const points = pointsOf(shown, values && isOn(name) ? values : []);
    drawn[name === "lower trace" ? "lower" : "main"].push(points);
    fill(name, points);
    fill(`${name} samples`, held <= MOST_DOTTED ? points : { x: [], y: [] });
    if (name !== "compensated") continue;
    const band = { ...points, ...bandAround(points) };
    drawn.main.push(band);
    fill("band", band);
  }
  drawSpikes(
    isOn("compensated")
      ? traces.spikes.filter(({ sample, onset }) => sample >= from && Math.min(sample, onset) <= to)
      : [],
  );
  const [isHeld] = PLOTS.map((name) => fitAxis(name, drawn[name]));
  byId("held").textContent = isHeld && !byId("lock").checked
    ? "The scale stays as zoomed until you press Whole."
    : "";
  labelTime();
  showKeys("trace-view", {
    "±2 standard errors": Boolean(sweep.error) && isOn("compensated"),
    "at the slider": Boolean(trial),
    spike: traces.spikes.length > 0,
    threshold: traces.spikes.length > 0,
    step: sweep.steps.length > 0,
  });
  sayThinning(held);
}

/** Count a sweep's samples in view that the page holds, and say whether any are missing. */
function countInView({ sweep, traces: { samples } }) {
  const [from, to] = samplesInView(sweep), first = Math.max(Math.ceil(from), 0);
  const stop = Math.min(Math.floor(to) + 1, sweep.length);
  const held = countBelow(samples, stop) - countBelow(samples, first);
  return { held, isThinned: held < stop - first };
}

function pointsOf({ sweep: { rate }, traces: { samples, spikes } }, values) {
  const { start, end } = model("time");
  const places = placesToDraw(samples, values, start * rate, end * rate, pixels);
  const x = places.map((k) => samples[k] / rate), y = places.map((k) => values[k]);
  return { places, x, y, aroundEdge: findAroundEdge(spikes, rate) };
}

/** If the view is of an edge, the times either side of it up to the nearest spikes. */
function findAroundEdge(spikes, rate) {
  const { start, end } = model("time"), { edge } = shown;
  if (edge?.start !== start || edge.end !== end) return null;
  const next = spikes.findIndex(({ sample }) => sample / rate > edge.time);
  const before = spikes[(next < 0 ? spikes.length : next) - 1], after = spikes[next];
  const fallen = before ? before.sample / rate + FALL_S : start;
  const rising = !after
    ? end
    : after.onset >= 0
    ? after.onset / rate
    : after.sample / rate - RISE_S;
  return [Math.min(fallen, edge.time - EDGE_S), Math.max(rising, edge.time + EDGE_S)];
}

/** An outline for each stretch of the trace between its gaps. */
function bandAround({ places, x, y }) {
  const band = { x: [], y: [] },
    errors = places.map((k) => 2 * errorAt(shown.sweep, shown.traces, k));
  const add = (k, side) => (band.x.push(x[k]), band.y.push(y[k] + side * errors[k]));
  for (let k = 0, first = 0; k <= x.length; k++) {
    if (Number.isFinite(y[k] + errors[k])) add(k, 1);
    else {
      for (let back = k - 1; back >= first; back--) add(back, -1);
      if (k > first) add(k, NaN);
      first = k + 1;
    }
  }
  return band;
}

function drawSpikes(inView) {
  const { rate } = shown.sweep, every = Math.ceil(inView.length / pixels);
  const spikes = inView.filter((_, k) => k % every === 0),
    found = spikes.filter((spike) => spike.onset >= 0);
  fill("spikes", {
    x: spikes.map((spike) => spike.sample / rate),
    y: spikes.map((spike) => spike.peak),
  });
  fill("thresholds", {
    x: found.map((spike) => spike.onset / rate),
    y: found.map((spike) => spike.threshold),
  });
}

/** Fit an axis to what is in view, unless it is held: by the lock, or by a zoom since its last fit. */
function fitAxis(name, lines) {
  const { title, unit, leastSpan } = shown.sweep.kind[name], { start, end } = model("time");
  const range = model(name).y_range, last = limits[name];
  const isHeld = last?.unit === unit && (byId("lock").checked ||
    Math.abs(range.start - last.start) + Math.abs(range.end - last.end) > 1e-6);
  model(`${name} pan`).dimensions = isHeld ? "both" : "width";
  model(name).left[0].axis_label = `${title} (${unit})`;
  if (isHeld) return true;
  let low = Infinity, high = -Infinity;
  for (const { x, y, aroundEdge } of lines) {
    // Of few samples, those just outside the view count too, since lines lead to them.
    const inView = y.length > MOST_DOTTED ? [start, end] : [-Infinity, Infinity];
    const [first, final] = name === "main" && aroundEdge || inView;
    y.forEach((value, k) => {
      if (x[k] < first || x[k] > final) return;
      if (value < low) low = value;
      if (value > high) high = value;
    });
  }
  const middle = (low + high) / 2 || 0, half = 0.55 * Math.max(high - low, leastSpan);
  limits[name] = { start: middle - half, end: middle + half, unit };
  range.setv({ start: middle - half, end: middle + half });
  return false;
}

function labelTime() {
  const { start, end } = model("time"), { unit, perSecond } = timeUnit();
  model("lower labelled").setv({ start: start * perSecond, end: end * perSecond });
  model("lower").below[0].axis_label = `Time in the sweep (${unit})`;
}

function sayThinning(held) {
  const thinned = [shown, ...shown.others].find((one) => countInView(one).isThinned)?.sweep;
  let note = "Every sample is shown.";
  if (held > pixels) note = "Thinned to each pixel’s extremes: zoom in for every sample.";
  if (thinned) {
    const bin = Number((1000 * thinned.binSize / thinned.rate).toPrecision(2));
    const events = `${thinned.stride > 1 ? `one in ${thinned.stride} ` : ""}edges and spikes`;
    note = `Thinned: the page holds the extremes of each ${bin} ms, ` +
      `and every sample only around ${events}.`;
  }
  if (!shown.sweep.length) note = "The page holds no samples of this sweep.";
  Object.assign(byId("thinning"), { textContent: note, className: thinned ? "lossy" : "" });
}
