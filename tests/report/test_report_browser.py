import shutil

import pytest
from report_cases import BAD_LINE, NAME, in_areas, with_findings

from pp_impedance_est.report import overview
from pp_impedance_est.report.page import report_html

BROWSERS = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        pytest.skip(f"none of {', '.join(BROWSERS)} is on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.mark.parametrize("areas", [1, 6])
def test_the_report_works_offline_on_a_desktop_and_a_phone(browser, street_result, tmp_path, areas):
    result = with_findings(street_result)
    result = result if areas == 1 else in_areas(result, ["improved"] * areas)
    path = tmp_path / "report.html"
    path.write_text(report_html(result), "utf-8")
    page, requests, faults = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.goto(path.as_uri())

    for width in (1280, 870, 360):
        page.set_viewport_size({"width": width, "height": 720})
        decision = page.get_by_role("heading", name="Accept the corrected model")
        assert decision.is_visible()
        assert decision.bounding_box()["y"] < 300
        assert BAD_LINE in page.inner_text("#verdict")
        page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
        images = page.locator("img").all()
        assert len(images) == 8
        for image in images:
            page.wait_for_function("i => i.complete && i.naturalWidth", arg=image.element_handle())
            assert image.bounding_box()["width"] >= 300
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert not page.evaluate(
            "[...document.querySelectorAll('*')].some(e => getComputedStyle(e).overflowX == 'auto')"
        )

    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert not faults


def test_the_overview_of_a_large_model_sorts_and_leads_to_each_page(
    browser, street_result, tmp_path, monkeypatch
):
    monkeypatch.setattr(overview, "MAX_CUSTOMERS_ON_ONE_PAGE", 0)
    result = in_areas(street_result, ["improved", "doubtful", "unchanged"])
    result.areas["model_error_volt"] = [1200.0, float("nan"), 0.3]
    result.save(tmp_path)
    page, faults = browser.new_page(offline=True), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.goto((tmp_path / "report.html").as_uri())

    def order():
        return [name[1] for name in page.locator("#pages td.name").all_inner_texts()]

    assert order() == ["1", "0", "2"]
    for expected in (["0", "2", "1"], ["2", "0", "1"]):
        page.get_by_role("button", name="Right to within").click()
        assert order() == expected
    page.locator("#pages a").first.click()
    assert page.inner_text("h1") == f"$2$ {NAME}"
    assert BAD_LINE in page.inner_text("main")
    page.get_by_role("link", name="All substations").click()
    assert page.locator("#pages").is_visible()
    assert not faults
