// The trace at another resistance, and the command that would store it.

import { requestDrawing, shown } from "./display.js";
import { byId, format } from "./page.js";
import { showReadout } from "./readout.js";
import { tryResistance } from "./traces.js";

/** Set the slider to a fraction of its reach, between -1 and 1. */
export function setSlider(share) {
  byId("slider").value = share;
  applySlider();
}

export function applySlider() {
  const { sweep, traces } = shown, { command, resistance, error, reach } = sweep;
  const change = command ? Math.round(byId("slider").value * reach * 100) / 100 : 0;
  shown.trial = change ? tryResistance(traces, change) : null;
  // A browser ends a drag if the slider's own surroundings are laid out anew, so they stay as they are.
  byId("slider").disabled = !command;
  byId("trying").style.visibility = change ? "" : "hidden";
  byId("storing").hidden = !change;
  const errors = error ? `, or ${format(Math.abs(change) / error, 1)} standard errors` : "";
  const how = change
    ? `${format(Math.abs(change), 2)} ${change > 0 ? "more" : "less"}${errors}`
    : "as subtracted";
  byId("tried").value = command ? `${format(resistance + change, 2, "MΩ")} (${how})` : "";
  byId("slider").setAttribute("aria-valuetext", byId("tried").value);
  byId("command").textContent = change ? command.join((resistance + change).toFixed(2)) : "";
  showReadout();
  requestDrawing();
}
