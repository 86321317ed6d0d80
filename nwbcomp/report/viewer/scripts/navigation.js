// Moving the view: zooming, panning, and going from one edge or spike to the next.

import { refit, requestDrawing, samplesInView, shown } from "./display.js";
import { byId, format } from "./page.js";
import { fill, model, onPlot, PLOTS, viewOf } from "./plots.js";
import { placePointer, pointerInView } from "./readout.js";
import { countBelow } from "./traces.js";

// Before and after an event: the seconds shown, and the fewest and the most samples.
const AROUND_EVENT_S = [0.002, 0.008], FEWEST_AROUND = [4, 8], MOST_AROUND_EDGE = [100, 400];
const FEWEST_IN_VIEW = 8;

export function startNavigation() {
  for (const name of PLOTS) onPlot(name, "doubletap", showWhole);
  byId("drag").onchange = ({ target }) => {
    for (const name of PLOTS) model(`${name} ${target.value}`).active = true;
  };
}

/** A close view stays as it is, so that one moment can be followed from sweep to sweep. */
export function showSweep(sweep, traces, others) {
  const { start, end } = model("time"), before = shown.sweep;
  const duration = (sweep.length || 1) / sweep.rate;
  Object.assign(shown, { sweep, traces, others, event: null });
  byId("event").textContent = "";
  model("time").setv({
    bounds: [0, duration],
    "min_interval": FEWEST_IN_VIEW / sweep.rate,
  });
  const wasWhole = !before || end - start >= (before.length - 1) / before.rate;
  if (wasWhole || start >= duration) model("time").setv({ start: 0, end: duration });
  requestDrawing();
  const [x0, x1] = [0, 1].map((side) => sweep.steps.map((step) => step[side]));
  for (const name of PLOTS) fill(`${name} steps`, { x0, x1 });
}

export function showWhole() {
  showSamples(0, Math.max(shown.sweep.length, 1));
  shown.event = null;
  byId("event").textContent = "";
}

function showSamples(from, to) {
  model("time").setv({ start: from / shown.sweep.rate, end: to / shown.sweep.rate });
  refit();
}

/** Widen the view by `factor` around the pointer, and move it by `shift` of its width. */
export function moveView(factor, shift) {
  const [from, to] = samplesInView(), { length, rate } = shown.sweep;
  const width = Math.min(Math.max((to - from) * factor, FEWEST_IN_VIEW), Math.max(length, 1));
  const pointer = pointerInView(), fixed = pointer === null ? (from + to) / 2 : pointer * rate;
  const wanted = fixed - (fixed - from) * width / (to - from) + shift * width;
  const first = Math.max(Math.min(wanted, length - width), 0);
  model("time").setv({ start: first / rate, end: (first + width) / rate });
}

/** Go to the next event in `direction` (1 or -1), from the last event or else the view's end. */
export function goToEvent(direction) {
  const kind = byId("kind").value, [from, to] = samplesInView(), last = shown.event?.sample;
  const here = last >= from && last <= to ? last : direction > 0 ? from - 1 : to + 1;
  const isAhead = (one) => (!kind || one.kind === kind) && (one.sample - here) * direction > 0;
  const event = direction > 0
    ? shown.traces.events.find(isAhead)
    : shown.traces.events.findLast(isAhead);
  const none = `No ${direction > 0 ? "later" : "earlier"} ${
    kind || "edge or spike"
  } in this sweep.`;
  if (event) showEvent(event);
  else byId("event").textContent = none;
}

export function showEvent(event) {
  const { rate, detail, binSize } = shown.sweep;
  const [before, after] = AROUND_EVENT_S.map((seconds, side) =>
    Math.min(
      Math.max(Math.round(seconds * rate), FEWEST_AROUND[side]),
      event.kind === "edge" ? MOST_AROUND_EDGE[side] : Infinity,
      binSize > 1 ? detail[side] : Infinity,
    )
  );
  showSamples(event.sample - before, event.sample + after);
  shown.event = event;
  const { start, end } = model("time"), time = event.sample / rate;
  shown.edge = event.kind === "edge" ? { time, start, end } : null;
  placePointer(time);
  const count = shown.traces.events.filter((one) => one.kind === event.kind).length;
  const which = event.number
    ? `${event.kind === "edge" ? "Edge" : "Spike"} ${event.number} of ${count}`
    : "The worst edge";
  const shape = `: peak ${format(event.peak, 1, "mV")}, threshold ${
    format(event.threshold, 1, "mV")
  }`;
  byId("event").textContent = `${which}${event.kind === "edge" ? "" : shape}.`;
}

/** Move to the next sample that the page holds, or to the next pixel if that is further. */
export function movePointer(direction) {
  const [from, to] = samplesInView(), { samples } = shown.traces, { rate } = shown.sweep;
  if (pointerInView() === null) return placePointer((from + to) / 2 / rate);
  const here = Math.round(pointerInView() * rate);
  const neighbour = samples[countBelow(samples, here) + direction] ?? here;
  const pixel = (to - from) / viewOf("main").frame.bbox.width;
  const sample = here + direction * Math.max(Math.abs(neighbour - here), pixel);
  if (sample < from || sample > to) moveView(1, direction / 2);
  placePointer(Math.min(Math.max(sample, 0), samples.at(-1)) / rate);
}
