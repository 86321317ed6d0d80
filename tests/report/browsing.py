"""What the tests do with a page, and read from it, in either browser."""

from contextlib import contextmanager

import numpy as np
import quantities as pq

from benchmarks.browser import PAINTED

TIMEOUT_MS = 60_000
MODEL = "(name) => Bokeh.documents.map((d) => d.get_model_by_name(name)).find(Boolean)"


@contextmanager
def opened(browser, path, size=(1366, 1400), then=(), **options):
    """The page, which must cause no error, no dialog and no request.

    `then` are the further pages that the test itself loads in its place.
    """
    with browser.new_context(viewport={"width": size[0], "height": size[1]}, **options) as context:
        page, faults = context.new_page(), []
        page.on("console", lambda m: m.type in ("error", "warning") and faults.append(m.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda r: r.url.startswith(("data:", "blob:")) or faults.append(r.url))
        page.set_default_timeout(TIMEOUT_MS)
        page.goto(path.absolute().as_uri())
        yield page
        assert faults == [one.absolute().as_uri() for one in (path, *then)]


def layer(page, name):
    """What Bokeh has been given to draw, by column."""
    script = f"""(name) => {{ const layer = ({MODEL})(name), {{ data }} = layer.data_source;
        return Object.values(data).map((column) => layer.visible ? [...column].join() : ""); }}"""
    return [
        np.array(text.split(",") if text else [], float) for text in page.evaluate(script, name)
    ]


def limits(page, name="time"):
    script = f"(name) => {{ let r = ({MODEL})(name); r = r.y_range ?? r; return [r.start, r.end] }}"
    return page.evaluate(script, name)


def pixel(page, plot, x, y):
    """Where a point of a plot is on the screen."""
    page.evaluate(PAINTED)
    script = f"""([name, x, y]) => {{ const view = Bokeh.index.get_one(({MODEL})(name));
        const {{ left, top }} = view.el.getBoundingClientRect();
        const {{ x_scale, y_scale }} = view.frame;
        return [left + x_scale.compute(x), top + y_scale.compute(y)] }}"""
    return page.evaluate(script, [plot, float(x), float(y)])


def drag(page, start, end):
    start, end = (pixel(page, "main", *point) for point in (start, end))
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=3)
    page.mouse.up()


def wait_for(page, name):
    """Until a sweep is shown and painted."""
    script = """async ([name, limit]) => { const shown = document.getElementById("name");
        for (let waited = 0; shown.textContent !== name && waited < limit; waited += 20)
            await new Promise((done) => setTimeout(done, 20));
        return shown.textContent }"""
    assert page.evaluate(script, [name, TIMEOUT_MS]) == name
    page.evaluate(PAINTED)


def choose(page, name):
    """Show a sweep, by a click on its row in the list."""
    page.wait_for_selector("#name:not(:empty)")
    rows = page.locator("#rows tr")
    titles = rows.evaluate_all("(rows) => rows.map(({ title }) => title.split(': ')[0])")
    rows.nth(titles.index(name)).click()
    wait_for(page, name)


def save(page, action):
    with page.expect_download() as download:
        action()
    return download.value.path()


def millivolts(signal, times):
    samples = np.rint(times * float(signal.sampling_rate.simplified)).astype(int)
    return signal.rescale(pq.mV).magnitude[samples, 0]


def texts(page, selector):
    script = "(selector) => [...document.querySelectorAll(selector)].map((one) => one.innerText)"
    return [" ".join(text.split()) for text in page.evaluate(script, selector)]


def box(page, selector):
    """An element's left, top, right and bottom on the screen."""
    script = """(selector) => {
        const box = document.querySelector(selector).getBoundingClientRect();
        return [box.left, box.top, box.right, box.bottom] }"""
    return page.evaluate(script, selector)


def click(page, selector):
    left, top, right, bottom = box(page, selector)
    page.mouse.click((left + right) / 2, (top + bottom) / 2)


def listed(page):
    return texts(page, "#rows td:first-child")


def read_out(page):
    """For each row's title, the values at the pointer and the two cursors, and their difference."""
    cells = np.reshape(texts(page, "#values :is(th, td)"), (-1, 5))
    return {row[0]: [to_number(text) for text in row[1:]] for row in cells.tolist()}


def to_number(text):
    return float(text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "nan"))
