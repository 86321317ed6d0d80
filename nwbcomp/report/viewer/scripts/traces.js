// A sweep's samples, in its plots' units: unpacking what packing.py wrote, and choosing those to draw.

import { document } from "./page.js";

const MISSING = -(2 ** 31);
const MOST_KEPT = 80; // The number of unpacked sweeps to keep, which exceeds any overlay.
const packed = document.querySelectorAll("script.packed");
const unpacked = new Map();

export function loadTraces(sweep) {
  const traces = unpacked.get(sweep) ?? unpack(packed[sweep.index].textContent, sweep.kind);
  unpacked.delete(sweep);
  unpacked.set(sweep, traces);
  if (unpacked.size > MOST_KEPT) unpacked.delete(unpacked.keys().next().value);
  return traces;
}

async function unpack(text, kind) {
  const rows = text ? readRows(await inflate(text)) : Array(9).fill(new Int32Array());
  const [samples, rawSteps, lowerSteps, dropSteps, edges, peaks, heights, onsets, levels] = rows;
  const raw = scaled(rawSteps, kind.main.step);
  const compensated = scaled(dropSteps, kind.main.step);
  for (let k = 0; k < compensated.length; k++) compensated[k] = raw[k] - compensated[k];
  const [peakLevels, thresholds] = [heights, levels].map((row) => scaled(row, kind.main.step));
  const spikes = Array.from(peaks, (sample, k) => (
    {
      kind: "spike",
      number: k + 1,
      sample,
      peak: peakLevels[k],
      onset: onsets[k],
      threshold: thresholds[k],
    }
  ));
  const events = Array.from(edges, (sample, k) => ({ kind: "edge", number: k + 1, sample }))
    .concat(spikes).sort((a, b) => a.sample - b.sample);
  const lower = scaled(lowerSteps, kind.lower.step);
  return { samples, raw, compensated, lower, spikes, events };
}

function inflate(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

function readRows(buffer) {
  const bytes = new Uint8Array(buffer), headers = new DataView(buffer), rows = [];
  for (let at = 0; at < bytes.length;) {
    const row = new Int32Array(headers.getUint32(at, true));
    const planes = headers.getUint32(at + 4, true);
    at += 8;
    for (let shift = 0; shift < 8 * planes; shift += 8) {
      for (let k = 0; k < row.length; k++) row[k] |= bytes[at++] << shift;
    }
    for (let k = 0, sum = 0; k < row.length; k++) {
      row[k] = sum = (sum + ((row[k] >>> 1) ^ -(row[k] & 1))) | 0;
    }
    rows.push(row);
  }
  return rows;
}

function scaled(row, step) {
  const values = new Float32Array(row.length);
  for (let k = 0; k < row.length; k++) values[k] = row[k] === MISSING ? NaN : row[k] * step;
  return values;
}

/** How many of the sorted values are below `value`. */
export function countBelow(sorted, value) {
  let low = 0, high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The places in `values` that draw the samples `from` to `to`: the extremes of each pixel. */
export function placesToDraw(samples, values, from, to, pixels) {
  let k = Math.max(countBelow(samples, from) - 1, 0);
  const end = Math.min(countBelow(samples, to) + 1, values.length), places = [];
  const perPixel = (to - from) / pixels;
  while (k < end) {
    const stop = from + (Math.floor((samples[k] - from) / perPixel) + 1) * perPixel;
    let lowest = k, highest = k;
    for (k++; k < end && samples[k] < stop; k++) {
      if (values[k] < values[lowest] || Number.isNaN(values[lowest])) lowest = k;
      if (values[k] > values[highest] || Number.isNaN(values[highest])) highest = k;
    }
    places.push(Math.min(lowest, highest));
    if (lowest !== highest) places.push(Math.max(lowest, highest));
  }
  return places;
}

/** One standard error of the voltage at a place: that of the resistance, times the current. */
export function errorAt(sweep, traces, place) {
  if (!sweep.error) return NaN;
  const [times, errors] = sweep.errors, time = traces.samples[place] / sweep.rate;
  const k = Math.min(Math.max(countBelow(times, time), 1), times.length - 1);
  const share = (time - times[k - 1]) / (times[k] - times[k - 1] || 1);
  return Math.abs(
    dropOf(errors[k - 1] + share * (errors[k] - errors[k - 1]), traces.lower[place]),
  );
}

/** The voltage with `change` megaohms more subtracted. */
export function tryResistance({ compensated, lower }, change) {
  return compensated.map((volts, k) => volts - dropOf(change, lower[k]));
}

function dropOf(megaohms, picoamperes) {
  return megaohms * picoamperes / 1000;
}
