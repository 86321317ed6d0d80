// The pointer and the two cursors, and the values of the samples that they are on.

import { isOn, shown, timeUnit } from "./display.js";
import { byId, element, format } from "./page.js";
import { model, onPlot, onRange, onValue, PLOTS, showSpan } from "./plots.js";
import { countBelow, errorAt } from "./traces.js";

// The pointer and the cursors are times, since sweeps differ in their sampling rates.
let pointer = null, cursors = [null, null];
let beforeTap = cursors, isPlacing = false, cells = null;

export function startReadout() {
  for (const name of PLOTS) {
    onPlot(name, "mousemove", placePointer);
    onPlot(name, "tap", (time) => {
      const [first, second] = beforeTap = cursors;
      const isSecond = first !== null &&
        (second === null || Math.abs(time - second) < Math.abs(time - first));
      placePointer(time);
      placeCursor(Number(isSecond), time);
    });
    // A double click begins as a click, which was not meant to place a cursor.
    onPlot(name, "doubletap", () => setCursors(beforeTap));
  }
  for (const k of [0, 1]) {
    onValue(model(`cursor ${k + 1}`), "location", (time) => isPlacing || placeCursor(k, time));
  }
  onRange(model("time"), showReadout);
}

/** The time of the sample that the pointer is on, or null if that is not in view. */
export function pointerInView() {
  const time = timeAt(placeOf(pointer));
  return isInView(time) ? time : null;
}

export function placePointer(time) {
  pointer = time;
  showReadout();
}

export function placeCursor(which, time = pointerInView()) {
  if (time !== null) setCursors(cursors.with(which, timeAt(placeOf(time))));
}

export function setCursors(times) {
  cursors = times;
  showReadout();
}

export function showReadout() {
  const { sweep, traces, trial } = shown, { main, lower, names } = sweep.kind;
  const places = [pointerInView(), ...cursors].map(placeOf), times = places.map(timeAt);
  const { unit, perSecond } = timeUnit();
  const timing = { unit, digits: Math.max(Math.ceil(Math.log10(sweep.rate / perSecond)), 0) };
  const rows = [
    ["time", timing, (k) => timeAt(k) * perSecond],
    [names.raw, main, (k) => isOn("raw") ? traces.raw[k] : NaN],
    [names.compensated, main, (k) => isOn("compensated") ? traces.compensated[k] : NaN],
    ["±2 errors", main, (k) => isOn("compensated") ? 2 * errorAt(sweep, traces, k) : NaN],
    ["at the slider", main, (k) => trial?.[k]],
    [names.lower, lower, (k) => traces.lower[k]],
  ];
  cells ??= rows.map(() => addRow());
  rows.forEach(([name, { unit, digits }, read], row) => {
    const values = places.map((k) => k === null ? NaN : read(k));
    // One resistance is behind both errors, so their difference is the error of the difference.
    const change = name === "±2 errors" ? errorOfChange(places, values) : values[2] - values[1];
    const texts = [...values, change].map((value) => format(value, digits));
    [`${name} (${unit})`, ...texts].forEach((text, k) => write(cells[row][k], text));
  });
  isPlacing = true;
  model("pointer").location = times[0];
  for (const k of [1, 2]) {
    const isAway = times[k] !== null && !isInView(times[k]);
    showSpan(`cursor ${k}`, times[k]);
    for (const row of cells) row[k + 1].classList.toggle("away", isAway);
    write(byId(`side-${k}`), isAway ? times[k] < model("time").start ? "←" : "→" : "");
  }
  isPlacing = false;
}

/** Only what has changed is written, since each write makes the browser redo the layout. */
function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function errorOfChange([, first, second], [, ...errors]) {
  const signs = [first, second].map((k) => Math.sign(shown.traces.lower[k]));
  return Math.abs(signs[1] * errors[1] - signs[0] * errors[0]);
}

function addRow() {
  const row = [element("th"), ...Array.from({ length: 4 }, () => element("td"))];
  for (const cell of row.slice(1)) cell.className = "number";
  byId("values").append(element("tr", ...row));
  return row;
}

/** The place of the nearest sample that the page holds, or null beyond the sweep. */
function placeOf(time) {
  const { sweep: { rate, length }, traces: { samples } } = shown, sample = time * rate;
  if (time === null || !samples.length || sample < -0.5 || sample > length) return null;
  const k = Math.min(countBelow(samples, sample), samples.length - 1);
  return k && sample - samples[k - 1] < samples[k] - sample ? k - 1 : k;
}

function timeAt(place) {
  return place === null ? null : shown.traces.samples[place] / shown.sweep.rate;
}

function isInView(time) {
  return time !== null && time >= model("time").start && time <= model("time").end;
}
