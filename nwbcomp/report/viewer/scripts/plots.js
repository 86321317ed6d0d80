// The plots that figures.py describes. No other file calls Bokeh itself.

import { byId, catalogue } from "./page.js";

const { Bokeh } = globalThis;
/** The names of a sweep's two plots. */
export const PLOTS = ["main", "lower"];
const models = new Map();

export async function embedPlots() {
  const embed = ([id, item]) => Bokeh.embed.embed_item(item, byId(id));
  for (const views of await Promise.all(Object.entries(catalogue.figures).map(embed))) {
    for (const one of views.roots[0].model.references()) models.set(one.name, one);
  }
}

export const model = (name) => models.get(name);
export const viewOf = (name) => Bokeh.index.get_one(model(name));

/** Give a layer its columns, in which null is a gap. An empty one is hidden, which saves time. */
export function fill(name, columns) {
  const layer = model(name), source = layer.data_source;
  layer.visible = Object.values(columns)[0].length > 0;
  if (!layer.visible) return;
  const convert = (key) => [key, new Float64Array(columns[key].map((value) => value ?? NaN))];
  source.data = Object.fromEntries(Object.keys(source.data).map(convert));
}

/** Call `listener` with the place on a plot's time axis at which something happens. */
export function onPlot(name, event, listener) {
  model(name).on_event(event, ({ x }) => listener(x));
}

export function onRange(range, listener) {
  range.on_change([range.properties.start, range.properties.end], listener);
}

export function onValue(one, name, listener) {
  one.on_change(one.properties[name], () => listener(one[name]));
}

/** What a plot shows, as plain values: its two axes, and its layers from the back to the front. */
export function describePlot(name) {
  const plot = model(name),
    plain = (property) => property?.value === undefined ? property : property.value;
  const describeAxis = (
    { axis_label: title, ticker },
    { start, end },
    labelled = { start, end },
  ) => {
    const { major } = ticker.get_ticks_no_defaults(
      labelled.start,
      labelled.end,
      NaN,
      ticker.desired_num_ticks,
    );
    const scale = (end - start) / (labelled.end - labelled.start);
    const ticks = major.filter((tick) => tick >= labelled.start && tick <= labelled.end)
      .map((tick) => [tick * scale, String(Number(tick.toPrecision(12))).replace("-", "−")]);
    return { title, start, end, ticks };
  };
  const layers = plot.renderers.filter((layer) => layer.visible && layer.level !== "overlay");
  return {
    name,
    x: describeAxis(plot.below[0], plot.x_range, model(`${name} labelled`)),
    y: describeAxis(plot.left[0], plot.y_range),
    layers: layers.map(({ name, glyph, data_source: { data } }) => ({
      name,
      data,
      type: glyph.type,
      marker: plain(glyph.marker),
      size: plain(glyph.size),
      fill: plain(glyph.fill_color),
      line: plain(glyph.line_color),
      alpha: plain(glyph.line_alpha),
      width: plain(glyph.line_width),
    })),
  };
}

/** Put a line that can be dragged at a `location`, or hide it if that is null. */
export function showSpan(name, location) {
  const span = model(name), visible = location !== null;
  if (visible === span.visible) return span.setv({ location });
  span.setv({ location, visible, editable: false });
  // Bokeh fails if the mouse moves before it has first drawn an editable line.
  globalThis.requestAnimationFrame(() => setTimeout(() => span.editable = span.visible));
}
