"""The live page of a real service, in headless Chromium."""

import pytest
from selenium.webdriver.common.by import By

from support import everything
from support.broker import wait_for
from support.browser import CHROMIUM, DRIVER, open_browser

MARKUP = "<img src=x onerror=\"document.title='broken'\">&amp;"
GAUGES = f"""
[pipelines.gauge]
input = "gauges/+"
stages = [{{type = "kalman", F = 1, H = 1, Q = 0, R = 4}}]

[pipelines.odd]
input = '''{MARKUP}/+'''
stages = [{{type = "unruly"}}]
"""
# How many pixels of a canvas are drawn solidly in one of the page's colours, and how many faintly.
PIXELS = """
const [canvas, name] = arguments;
const hex = getComputedStyle(canvas).getPropertyValue(`--${name}`);
const colour = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const counts = [0, 0];
for (let at = 0; at < data.length; at += 4) {
  if (colour.every((part, k) => Math.abs(data[at + k] - part) < 6)) counts[+(data[at + 3] < 99)]++;
}
return counts;
"""


@pytest.fixture(scope="module")
def browser():
    if not (CHROMIUM and DRIVER):
        pytest.skip("Chromium and its driver are not installed")
    with open_browser() as driver:
        yield driver


def visit(browser, service):
    browser.get("about:blank")
    browser.get_log("browser")
    browser.get(f"http://127.0.0.1:{service.port}/")


def text(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent).join('|')"
    return browser.execute_script(script, selector)


def shows(browser, selector, *words):
    wait_for(lambda: all(word in text(browser, selector) for word in words), f"{words}", 30)


def test_a_call_shows_levels_estimates_and_decisions_with_nothing_from_outside(
    serve, client, browser
):
    service = serve(everything.CONFIG).start()
    visit(browser, service)
    shows(browser, "#hint", "Publish to calls/+ or gauges/+")
    for step in range(450):
        client.send(*everything.tick(step, with_seq=True)[0])
        if step % 25 == 0:
            client.outputs("sigstream/call/estimate/a", step // 3)
            shows(browser, "#title", "call / a")
    shows(browser, "#pipelines", "calls/+", "echo", "detect", "1 stream")
    shows(browser, "#decisions", "loud", "quiet", "call / a")
    shows(browser, "figcaption", "microphone", "cleaned", "ERLE", "h1 above 4.6", "h2 below −4.6")
    assert browser.get_log("browser") == []

    levels, estimate, ratio = (
        browser.find_element(By.CSS_SELECTOR, f"canvas[aria-label^={title}]")
        for title in ("Microphone", "Estimate", "Log")
    )
    drawn = [(levels, "second"), (levels, "main"), (estimate, "main")]
    for canvas, colour in [*drawn, (ratio, "main"), (ratio, "upper"), (ratio, "lower")]:
        assert sum(browser.execute_script(PIXELS, canvas, colour)) > 30, colour

    loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    assert len(loaded) > 3
    assert all(entry["name"].startswith(f"http://127.0.0.1:{service.port}/") for entry in loaded)


def test_an_estimate_is_drawn_inside_its_band(serve, client, browser):
    service = serve(GAUGES).start()
    client.send("gauges/still", "7")
    visit(browser, service)
    shows(browser, "figcaption", "estimate 7.0")

    def band_is_much_wider_than_the_line():
        # The chart runs on the clock, so readings go on until there is enough of it to judge.
        client.send("gauges/still", "7")
        canvas = browser.find_element(By.CSS_SELECTOR, "canvas[aria-label^=Estimate]")
        line, band = browser.execute_script(PIXELS, canvas, "main")
        return band > 4 * line > 100

    wait_for(band_is_much_wider_than_the_line, "a band", 30)


def test_any_stream_can_be_found_and_followed_and_a_stop_shows(serve, client, browser):
    service = serve(GAUGES).start()
    for number in range(100):
        client.send(f"gauges/g{number:02}", str(number))
    visit(browser, service)
    shows(browser, "#pipelines", "100 streams", "60 more")
    shows(browser, "#status", "ready")

    browser.find_element(By.ID, "find").send_keys("G77")
    wait_for(lambda: text(browser, ".streams a > :first-child") == "g77")
    browser.find_element(By.CSS_SELECTOR, ".streams a").click()
    shows(browser, "#title", "gauge / g77")
    client.send("gauges/g77", "79", "81", "83")
    # With Q = 0 the estimate is the mean of the four, and its deviation 2 / √4.
    shows(browser, "figcaption", "estimate 80.0", "σ 1.0")

    service.stop()
    shows(browser, "#status", "doesn't answer")


def test_users_text_stays_text(serve, client, browser):
    service = serve(GAUGES).start()
    client.send(f"gauges/{MARKUP}", "1", MARKUP)
    visit(browser, service)
    for selector in ("#title", ".streams", "#pipelines code", "#errors code", "#errors .faint"):
        shows(browser, selector, MARKUP)
    shows(browser, "figcaption", "estimate 1.0")
    assert browser.title == "sigstream"
    assert len(browser.find_elements(By.TAG_NAME, "img")) == 1
    assert browser.get_log("browser") == []
