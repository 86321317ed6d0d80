// Choosing a sweep, and what each button and key does.

import { listed, markInList, startChooser } from "./chooser.js";
import { requestDrawing, shown, startDisplay } from "./display.js";
import {
  isExcluded,
  saveExclusions,
  showExclusion,
  startExclusions,
  toggleExclusion,
} from "./exclusions.js";
import {
  goToEvent,
  movePointer,
  moveView,
  showEvent,
  showSweep,
  showWhole,
  startNavigation,
} from "./navigation.js";
import { byId, catalogue, document, format, sweeps } from "./page.js";
import { drawResistance, drawTraces, savePng, saveSvg } from "./picture.js";
import { embedPlots } from "./plots.js";
import { placeCursor, setCursors, showReadout, startReadout } from "./readout.js";
import { markOnResistance, showExperiment, startResistance } from "./resistance.js";
import { applySlider, setSlider } from "./slider.js";
import { loadTraces } from "./traces.js";

const MOST_OVERLAID = 60; // More sweeps could not be distinguished.
// While the user looks at a sweep its neighbours are unpacked, unless that would stall the page.
const AHEAD_MS = 100, MOST_AHEAD = 1e6;
let chosen = sweeps[catalogue.opening], requests = 0, isByKeys = false;
const resistanceName = `${catalogue.cell || "electrode"}_resistance`;

const ACTIONS = {
  previous: () => stepInList(-1),
  next: () => stepInList(1),
  earlier: () => goToEvent(-1),
  later: () => goToEvent(1),
  closer: () => moveView(1 / 2, 0),
  wider: () => moveView(2, 0),
  whole: showWhole,
  untry: () => setSlider(0),
  store: () => byId("storing").scrollIntoView({ block: "nearest" }),
  picture: () => savePng(drawTraces(), shown.sweep.name),
  drawing: () => saveSvg(drawTraces(), shown.sweep.name),
  experiment: showExperiment,
  resistancePicture: () => savePng(drawResistance(), resistanceName),
  resistanceDrawing: () => saveSvg(drawResistance(), resistanceName),
  help: () => byId("help").open ? byId("help").close() : byId("help").showModal(),
  csv: saveExclusions,
};
const KEYS = {
  arrowleft: ({ shiftKey }) => shiftKey ? moveView(1, -1 / 4) : stepInList(-1),
  arrowright: ({ shiftKey }) => shiftKey ? moveView(1, 1 / 4) : stepInList(1),
  arrowup: ACTIONS.previous,
  arrowdown: ACTIONS.next,
  n: ACTIONS.later,
  p: ACTIONS.earlier,
  "+": ACTIONS.closer,
  "=": ACTIONS.closer,
  "-": ACTIONS.wider,
  0: ACTIONS.whole,
  ",": () => movePointer(-1),
  ".": () => movePointer(1),
  "[": () => setSlider(byId("slider").valueAsNumber - 1 / 8),
  "]": () => setSlider(byId("slider").valueAsNumber + 1 / 8),
  o: () => byId("overlay").click(),
  x: toggleExclusion,
  s: ACTIONS.picture,
  v: ACTIONS.drawing,
  l: () => byId("lock").click(),
  1: () => placeCursor(0),
  2: () => placeCursor(1),
  c: () => setCursors([null, null]),
  "?": ACTIONS.help,
};

/** Show a sweep. The page changes only once the samples are loaded, so labels match the traces. */
async function choose(sweep) {
  const asked = ++requests;
  chosen = sweep;
  const [kin, overlaid] = findOverlaid(sweep);
  const load = async (one) => ({ sweep: one, traces: await loadTraces(one) });
  const [{ traces }, ...others] = await Promise.all([sweep, ...overlaid].map(load));
  if (asked !== requests) return;
  showSweep(sweep, traces, others);
  applySlider();
  markInList(sweep);
  markOnResistance(sweep);
  showExclusion(sweep);
  describe(sweep, others.length, kin.length);
  setTimeout(() => asked === requests && loadNeighbours(), AHEAD_MS);
}

function describe(sweep, overlaid, kin) {
  const { name, protocol, stimulus = protocol, spikeCount, leftover, bound, failure, kind } = sweep;
  byId("name").textContent = name;
  byId("about").textContent = byId("about").title = [
    catalogue.electrodes.length > 1 && sweep.electrode,
    protocol === "step" && stimulus !== protocol
      ? `step of ${stimulus}`
      : protocol === "none"
      ? "no stimulus"
      : stimulus,
    byId("overlay").checked && `overlaid on ${overlaid}${overlaid < kin ? ` of ${kin}` : ""} more`,
    sweep.subtracted,
    sweep.remark,
    (failure || isExcluded(sweep)) && `compensation ${sweep.verdict}`,
    spikeCount >= 0 && `${spikeCount} spike${spikeCount === 1 ? "" : "s"}`,
    Number.isFinite(bound) &&
    `residual error ${format(leftover, 2, kind.main.unit)}, bound ${format(bound, 2)}`,
  ].filter(Boolean).join(" · ");
  // The other sweeps' reasons are shown above the viewer, once for all sweeps that share them.
  const isUnlisted = sweep.verdict === "skipped" || isExcluded(sweep);
  byId("why").textContent = [
    failure && `This sweep fails quality control. ${failure}`,
    isUnlisted && sweep.reason,
  ]
    .filter(Boolean).join(" ");
  for (const trace of ["raw", "compensated"]) {
    document.querySelector(`[data-key=${trace}] span`).textContent = kind.names[trace];
  }
}

function loadNeighbours() {
  const place = listed.indexOf(chosen);
  for (const one of [listed[place - 1], listed[place + 1]]) {
    if (one?.length < MOST_AHEAD) loadTraces(one);
  }
}

/** The listed sweeps of the same family that are in use, and an even spread of them. */
function findOverlaid(sweep) {
  const isKin = (one) => one !== sweep && one.family >= 0 && one.family === sweep.family;
  const kin = byId("overlay").checked ? listed.filter((one) => isKin(one) && !isExcluded(one)) : [];
  return [kin, kin.filter((_, k) => k % Math.ceil(kin.length / MOST_OVERLAID) === 0)];
}

function stepInList(direction) {
  const neighbour = listed[listed.includes(chosen) ? listed.indexOf(chosen) + direction : 0];
  if (neighbour) choose(neighbour);
}

async function onClick({ target }) {
  const { action, sweep, edge } = target.closest("[data-action], [data-sweep]")?.dataset ?? {};
  if (action) ACTIONS[action]();
  if (!sweep) return;
  await choose(sweeps[sweep]);
  if (edge) showEvent({ kind: "edge", sample: Number(edge) });
  byId("viewer").focus({ preventScroll: true });
  byId("viewer").scrollIntoView({ block: "nearest" });
}

function onKey(event) {
  const { target, metaKey, ctrlKey, altKey } = event, key = event.key.toLowerCase();
  // Many keyboards need Alt, or AltGr, which is Ctrl and Alt, for a bracket.
  if (metaKey || (!"[]".includes(key) && (ctrlKey || altKey)) || !Object.hasOwn(KEYS, key)) return;
  if (target.matches("[type=text], [type=number]")) return;
  if (key.startsWith("arrow") && target.matches("[type=range], .scroll")) return;
  // In a menu these two choose from it, and elsewhere on the page they scroll.
  const isVertical = ["arrowup", "arrowdown"].includes(key);
  if (isVertical && (target.matches("select") || !byId("viewer").contains(target))) return;
  if (target.matches("select")) byId("viewer").focus({ preventScroll: true });
  event.preventDefault();
  KEYS[key](event);
}

/** Give the keys back to the sweeps, unless the user is still working a menu or a field with them. */
function leaveControl({ type, key, target }) {
  const isDone = target.matches("select")
    ? type === "change" && !isByKeys
    : key === "Enter" && target.matches("[type=number]");
  if (isDone) byId("viewer").focus({ preventScroll: true });
}

// A browser that is too old keeps the notice for those without scripts.
document.body.classList.toggle("running", "DecompressionStream" in globalThis);
await embedPlots();
startDisplay();
startNavigation();
startReadout();
startResistance(choose);
startExclusions();
startChooser(choose, () => choose(listed.includes(chosen) ? chosen : listed[0] ?? chosen));
await choose(chosen);
byId("slider").oninput = applySlider;
byId("show-raw").onchange =
  byId("show-compensated").onchange =
    () => (requestDrawing(), showReadout());
byId("help").onclick = ACTIONS.help;
for (const type of ["change", "keyup"]) byId("viewer").addEventListener(type, leaveControl);
for (const type of ["keydown", "pointerdown"]) {
  document.addEventListener(
    type,
    ({ target }) => isByKeys = type === "keydown" && target.matches("select"),
  );
}
byId("overlay").onchange = () => choose(chosen);
document.addEventListener("click", onClick);
document.addEventListener("keydown", onKey);
// A canvas cannot be fitted to the paper in time, but a drawing of it can.
globalThis.addEventListener(
  "beforeprint",
  () => byId("printed").replaceChildren(drawTraces(), drawResistance()),
);
