// The page's elements and data, and the few things that every part does with them.

export const { document } = globalThis;
export const byId = (id) => document.getElementById(id);
export const catalogue = JSON.parse(byId("catalogue").textContent);
export const sweeps = catalogue.sweeps.map((sweep, index) => ({
  ...sweep,
  index,
  kind: catalogue.kinds[sweep.kind],
}));

/** A new element. Its children are nodes or plain text, and never markup. */
export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

export function format(value, digits, unit = "") {
  if (!Number.isFinite(value)) return "–";
  return `${value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−")} ${unit}`.trim();
}

/** Mark as absent the entries of a view's legend that are false in `shown`. */
export function showKeys(view, shown) {
  for (const key of byId(view).querySelectorAll(".key")) {
    key.classList.toggle("absent", shown[key.dataset.key] === false);
  }
}

export function download(blob, name) {
  const link = element("a");
  link.href = URL.createObjectURL(blob);
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
