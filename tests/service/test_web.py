"""The web page in headless Chromium. SCREENSHOTS=FOLDER keeps a picture of each step."""

import io
import os

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from helpers.archives import save
from service.rig.archives import INCREMENTS, JOB, assert_right
from service.rig.programs import CHROMIUM_FLAGS, require_program

MARKUP = "<img src=x onerror=document.title=1>"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    path = require_program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)


@pytest.fixture
def page(browser, service):
    faults = []
    with browser.new_context(viewport={"width": 1200, "height": 850}) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        page.on(
            "request", lambda r: r.url.startswith((service.url, "data:")) or faults.append(r.url)
        )
        yield page
    assert faults == []


def look(page, name, *, audit=True):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if audit:
        found = Axe().run(page)
        assert found.violations_count == 0, found.generate_report()


def sign_in(page, service, token):
    page.goto(service.url)
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type(token)
    page.keyboard.press("Enter")


def press(page, name):
    """Reaches a button with Tab alone, and presses it."""
    target = page.get_by_role("button", name=name)
    expect(target).to_be_visible()
    for _ in range(80):
        if target.evaluate("button => button === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    return pytest.fail(f"Tab does not reach {name}")


@pytest.mark.slow
def test_a_job_by_keyboard_alone(page, service, user):
    sign_in(page, service, "wrong")
    expect(page.locator("#sign-in-error")).to_contain_text("unknown or was revoked")
    look(page, "sign-in")
    sign_in(page, service, user.token)
    press(page, "Browse for the analyses")
    press(page, "an/ folder")
    expect(page.locator("#entries li")).to_have_count(6)
    look(page, "picker")
    press(page, "Use this folder")
    press(page, "Browse for the increments")
    press(page, "inc.zarr")
    press(page, "Check")
    expect(page.locator("#check")).to_contain_text("Cycles6")
    look(page, "checked")

    press(page, "Smooth")
    expect(page.locator("#form-error")).to_contain_text("give gamma, tau or gain")
    page.get_by_label("Decay value").press_sequentially("0.4")
    press(page, "Smooth")
    with page.expect_download(timeout=60_000) as download:
        press(page, "Download smoothed.nc")
    assert_right(io.BytesIO(download.value.path().read_bytes()), 0.4)
    page.get_by_text("Details").press("Enter")
    expect(page.locator("#jobs")).to_contain_text("gamma 0.4")
    look(page, "done")
    press(page, "Make a report")
    expect(page.get_by_role("button", name="Download report.html")).to_be_visible(timeout=60_000)
    with page.expect_download() as download:
        press(page, "Download report.html")
    assert "Smoothed with gamma 0.4" in download.value.path().read_text()
    look(page, "report")

    page.reload()
    press(page, "Sign out")
    assert page.evaluate("sessionStorage.length") == 0


@pytest.mark.slow
def test_cancelling_and_errors_on_a_narrow_screen(page, service, user, held, short):
    save(INCREMENTS.isel(lon=[0]), service.data / "odd" / f"{MARKUP}.nc")
    user.wait(user.submit(JOB | {"increments": f"odd/{MARKUP}.nc"}), "failed")
    user.wait(user.submit(JOB, response="raw", outputs={"asset": {}}))
    held.hold(service.state)
    job = user.submit(short[0])
    page.set_viewport_size({"width": 340, "height": 700})
    page.emulate_media(color_scheme="dark")
    sign_in(page, service, user.token)
    expect(page.locator("#jobs > li").first).to_contain_text("Smoothing:")
    expect(page.get_by_role("progressbar")).to_be_visible()
    expect(page.locator("#jobs p.error").filter(has_text=MARKUP)).to_be_visible()
    look(page, "narrow")
    press(page, "Cancel")
    expect(page.locator("#jobs > li").first).to_contain_text("Dismissed")
    assert user.status(job)["status"] == "dismissed"

    page.get_by_role("button", name="Browse for the analyses").click()
    page.get_by_role("button", name="odd/").click()
    expect(page.locator("#entries")).to_contain_text(MARKUP)
    look(page, "narrow-picker", audit=False)
    assert page.locator("body img").count() == 1


def test_further_options_reach_the_job(page, service, user):
    sign_in(page, service, user.token)
    page.get_by_label("Analyses", exact=True).fill('{"path": "an", "names": "temp"}')
    page.get_by_label("Source of").fill("inc.nc")
    page.get_by_label("As a time").check()
    page.get_by_label("Decay value").fill("3d")
    page.get_by_text("More options").click()
    page.get_by_label("Lag", exact=True).fill("2")
    page.get_by_label("Write increment").select_option("yes")
    page.get_by_role("button", name="Smooth").dblclick()
    expect(page.get_by_role("button", name="Download")).to_be_visible()
    look(page, "options")
    (job,) = user.get("/jobs").json()["jobs"]
    assert user.get(f"/jobs/{job['jobID']}/receipt").json()["request"] == {
        "analysis": {"path": "an", "names": "temp"},
        "increments": "inc.nc",
        "tau": "3d",
        "lag": "2",
        "write_increment": True,
        "format": "netcdf",
    }


def test_the_api_docs_work_with_nothing_from_elsewhere(page, service):
    page.goto(f"{service.url}/docs")
    page.get_by_text("Get Conformance").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text("conf/job-list")
    look(page, "docs", audit=False)
