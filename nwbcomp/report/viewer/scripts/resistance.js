// The resistance over the experiment, on which a click chooses a sweep.

import { isExcluded } from "./exclusions.js";
import { catalogue, showKeys, sweeps } from "./page.js";
import { fill, model, onPlot } from "./plots.js";

let electrode = null;

export function startResistance(choose) {
  onPlot("resistance", "tap", (x) => {
    const distance = ([, first, last]) => Math.max(first - x, x - last);
    const [index] = electrode.places.reduce((best, one) =>
      distance(one) < distance(best) ? one : best
    );
    choose(sweeps[index]);
  });
  onPlot("resistance", "doubletap", showExperiment);
}

export function markOnResistance(sweep) {
  const own = catalogue.electrodes.find(({ name }) => name === sweep.electrode) ??
    catalogue.electrodes[0];
  if (own !== electrode) drawElectrode(own);
  fill("chosen", middlesOf((one) => one === sweep));
}

export function showExperiment() {
  const [first, last] = electrode.span,
    margin = 0.02 * (last - first),
    [start, end] = electrode.limits;
  model("clock").setv({ start: first - margin, end: last + margin });
  model("resistance").y_range.setv({ start, end });
}

function drawElectrode(own) {
  electrode = own;
  const shapes = { ...own.shapes, jumps: { x: own.jumps } };
  for (const verdict of ["good", "doubtful", "bad", "excluded"]) {
    shapes[verdict] = middlesOf((one) => (isExcluded(one) ? "excluded" : one.verdict) === verdict);
  }
  const has = {};
  for (const [name, points] of Object.entries(shapes)) {
    fill(name, points);
    has[name] = points.x.length > 0;
  }
  showKeys("resistance-view", {
    ...has,
    "±2 standard errors": has.errors,
    "before the bridge": has.wholes,
    jump: has.jumps,
  });
  model("resistance").below[0].axis_label = own.label +
    (catalogue.electrodes.length > 1 ? `, for ${own.name}` : "");
  showExperiment();
}

function middlesOf(isWanted) {
  const places = electrode.places.filter(([index]) =>
    isWanted(sweeps[index]) && sweeps[index].resistance !== null
  );
  return {
    x: places.map(([, first, last]) => (first + last) / 2),
    y: places.map(([index]) => sweeps[index].resistance),
  };
}
