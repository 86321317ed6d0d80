// The list of sweeps, which sorts and filters.

import { byId, document, element, format, sweeps } from "./page.js";

// Sweeps that need attention come first.
const STATES = ["bad", "failed", "doubtful", "skipped", "good", "excluded"];
const byText = new Intl.Collator("en", { numeric: true }).compare;
const byNumber = (key) => (a, b) => (a[key] ?? Number.MAX_VALUE) - (b[key] ?? Number.MAX_VALUE);
const ORDERS = {
  name: (a, b) => byText(a.name, b.name),
  stimulus: (a, b) => byText(a.protocol, b.protocol) || byNumber("size")(a, b),
  start: byNumber("start"),
  leftover: byNumber("leftover"),
  verdict: (a, b) => STATES.indexOf(stateOf(a)) - STATES.indexOf(stateOf(b)),
};
const excluded = new Set();
const rows = sweeps.map(buildRow);
let order, marked;

/** The sweeps that pass the filters, in the list's order. */
export let listed = [];

export function startChooser(choose, onFilter) {
  for (const key of ["verdict", "protocol", "electrode"]) {
    const values = [...new Set(sweeps.map((sweep) => sweep[key]))].sort(byText);
    byId(key).append(...values.map((value) => Object.assign(element("option", value), { value })));
    if (key === "electrode") byId(key).parentElement.hidden = values.length < 2;
  }
  byId("verdict").append(element("option", "failed"), element("option", "excluded"));
  byId("chooser").oninput = () => {
    refreshList();
    onFilter();
  };
  for (const button of document.querySelectorAll("[data-sort]")) {
    button.onclick = () => sortBy(button);
  }
  rows.forEach((row, index) => row.onclick = () => choose(sweeps[index]));
  sortBy(document.querySelector("[data-sort=start]"));
}

export function markInList(sweep) {
  showBadge(sweep);
  if (marked) rows[marked.index].removeAttribute("aria-current");
  marked = sweep;
  const row = rows[sweep.index], list = byId("list");
  row.setAttribute("aria-current", "true");
  // The list alone scrolls: scrollIntoView would move the page too.
  const lowest = row.offsetTop + row.offsetHeight - list.clientHeight,
    highest = row.offsetTop - 2 * row.offsetHeight;
  if (row.isConnected) list.scrollTop = Math.min(Math.max(list.scrollTop, lowest), highest);
}

export function strikeOut(isExcluded) {
  for (const sweep of sweeps.filter((one) => isExcluded(one) !== excluded.has(one))) {
    if (!excluded.delete(sweep)) excluded.add(sweep);
    showState(rows[sweep.index], sweep);
  }
  if (marked) showBadge(marked);
}

/** The verdict on a sweep's compensation, unless it is excluded or failed for another reason. */
function stateOf(sweep) {
  if (excluded.has(sweep)) return "excluded";
  return sweep.failure && sweep.verdict !== "bad" ? "failed" : sweep.verdict;
}

function styleOf(sweep) {
  return STATES.includes(stateOf(sweep)) ? stateOf(sweep) : "";
}

function showState(row, sweep) {
  row.className = styleOf(sweep);
  row.lastChild.textContent = stateOf(sweep);
}

function showBadge(sweep) {
  const look = { textContent: stateOf(sweep), className: `badge ${styleOf(sweep)}` };
  Object.assign(byId("badge"), look, { title: sweep.reason });
}

function buildRow(sweep) {
  const { label, stimulus, protocol, start, leftover, name, failure } = sweep;
  const texts = [
    element("bdi", label),
    stimulus?.replace(/ pulse$/, "") ?? protocol,
    format(start, 1),
    format(leftover, 2),
    "",
  ];
  const cells = texts.map((text) => element("td", text)), row = element("tr", ...cells);
  for (const cell of cells.slice(1, -1)) cell.className = "number";
  row.title = failure ? `${name}: ${failure}` : name;
  showState(row, sweep);
  return row;
}

function sortBy(button) {
  const header = button.parentElement,
    sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of header.parentElement.children) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  order = (a, b) => sign * (ORDERS[button.dataset.sort](a, b) || a.index - b.index);
  refreshList();
}

function refreshList() {
  const [from, to] = ["from", "to"].map((id) => byId(id).valueAsNumber);
  const allows = (key, ...values) => !byId(key).value || values.includes(byId(key).value);
  listed = sweeps.filter((sweep) =>
    allows(
      "verdict",
      stateOf(sweep),
      !excluded.has(sweep) && sweep.verdict,
      sweep.failure && "failed",
    ) &&
    allows("protocol", sweep.protocol) && allows("electrode", sweep.electrode) &&
    !(sweep.start < from || sweep.start > to)
  ).sort(order);
  byId("rows").replaceChildren(...listed.map(({ index }) => rows[index]));
  byId("listed").textContent = `(${
    listed.length < sweeps.length ? `${listed.length} of ` : ""
  }${sweeps.length})`;
}
