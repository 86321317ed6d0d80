// The sweeps that the user excludes or takes back, and the CSV of them that --exclude reads.

import { byId, catalogue, download, element } from "./page.js";
import { strikeOut } from "./chooser.js";

const WHOLE_CELL = "", NO_REASON = "excluded in the report";
const onPage = new Set([WHOLE_CELL, ...catalogue.sweeps.map(({ name }) => name)]);
const stored = new Map(catalogue.exclusions.filter(([name]) => onPage.has(name)));
const reasons = new Map(stored);
// The exclusions that are stored or were saved. Omitting one from a table does not take it back.
const issued = new Set(stored.keys());
const names = { sweep: null, cell: WHOLE_CELL };
let saved;

export function startExclusions() {
  byId("cell").value = catalogue.cell;
  saved = writeCsv();
  for (const scope in names) {
    const box = byId(`exclude-${scope}`), reason = byId(`${scope}-reason`);
    const record = () => {
      if (box.checked) reasons.set(names[scope], reason.value);
      else reasons.delete(names[scope]);
      listExclusions();
    };
    box.onchange = record;
    reason.oninput = () => {
      box.checked = true;
      record();
    };
    reason.onkeydown = ({ key }) => {
      if (key === "Enter" || key === "Escape") byId("viewer").focus({ preventScroll: true });
    };
  }
  globalThis.addEventListener("beforeunload", (event) => {
    if (writeCsv() !== saved) event.preventDefault();
  });
  listExclusions();
}

export const isExcluded = ({ name }) => reasons.has(name) || reasons.has(WHOLE_CELL);

export function showExclusion(sweep) {
  names.sweep = sweep.name;
  for (const [scope, name] of Object.entries(names)) {
    byId(`exclude-${scope}`).checked = reasons.has(name);
    byId(`${scope}-reason`).value = reasons.get(name) ?? "";
  }
}

export function toggleExclusion() {
  byId("exclude-sweep").click();
  if (byId("exclude-sweep").checked) byId("sweep-reason").focus();
}

export function saveExclusions() {
  // A row without a cell's name applies to every cell, which is allowed only for a sweep.
  byId("cell").required = reasons.has(WHOLE_CELL) || issued.has(WHOLE_CELL);
  if (!byId("cell").reportValidity()) return;
  for (const name of reasons.keys()) issued.add(name);
  saved = writeCsv();
  // With the time in its name, no table replaces another, and a folder of them has an order.
  const time = new Date().toISOString().replace(/[-:.]/g, "");
  // Without the byte order mark, Excel would not read the text as UTF-8.
  download(
    new Blob(["\ufeff", saved], { type: "text/csv" }),
    `${byId("cell").value || "cell"}_exclusions_${time}.csv`,
  );
  listExclusions();
}

function writeCsv() {
  // The apostrophe keeps a spreadsheet from running the text as a formula.
  const quote = (text) => `"${text.replace(/^\s*[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
  const lines = listNames().map((name) => {
    const state = reasons.has(name) ? [reasons.get(name).trim() || NO_REASON, ""] : ["", "yes"];
    return [byId("cell").value, name, ...state].map(quote);
  });
  return ["cell,sweep,reason,taken_back", ...lines, ""].join("\r\n");
}

const listNames = () => [...new Set([...issued, ...reasons.keys()])];

function listExclusions() {
  const items = listNames().map((name) => {
    const reason = reasons.get(name), state = stored.get(name) === reason ? " (stored)" : "";
    const text = reasons.has(name)
      ? ` is excluded: ${reason || NO_REASON}${state}`
      : " will be taken back when you save the exclusions and apply them.";
    return element("li", element("b", name || "The whole cell"), text);
  });
  byId("excluded").replaceChildren(...items);
  strikeOut(isExcluded);
}
