import pytest
from playwright.sync_api import expect

from kit.pages import fill_in, press, readout_at, show_seconds, sign_in, value_of
from softsense.api.access import Access, read_tokens
from softsense.runtime import disk_space
from softsense.store.sqlite import SqliteDatabase

MARKUP = "<img src=x onerror=alert(1)><b id=made>"


@pytest.fixture
def guarded(start_walk, monkeypatch):
    monkeypatch.setenv("SOFTSENSE_READ_TOKENS", "wall:r3ad")
    monkeypatch.setenv("SOFTSENSE_WRITE_TOKENS", "kari:wr1te")
    return start_walk(access=Access(read_tokens()), headers={"Authorization": "Bearer wr1te"})


def test_tokens_see_and_write_as_they_may_and_no_request_leaves_the_service(guarded, page, proxy):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    proxy.lead_to(guarded)
    page.goto(proxy.url)
    sign_in(page, "wrong")
    expect(page.get_by_role("dialog")).to_contain_text("not accepted")
    sign_in(page, "r3ad")
    expect(value_of(page)).to_have_text("0.0")
    expect(page.get_by_text("Your token only reads")).to_be_visible()
    expect(page.get_by_label("Value")).to_be_hidden()

    press(page, "Sign out")
    sign_in(page, "wr1te")
    fill_in(page, "4")
    press(page, "Enter result")
    expect(page.locator(".results")).to_contain_text("added by kari")

    page.get_by_role("link", name="API").click()
    page.get_by_text("List Sensors").click()
    press(page, "Try it out")
    press(page, "Execute")
    expect(page.locator(".live-responses-table")).to_contain_text('"walk"')
    assert f"{proxy.url}openapi.json" in asked
    assert [url for url in asked if not url.startswith((proxy.url, "data:"))] == []
    assert [url for url in asked if "r3ad" in url or "wr1te" in url] == []


def test_markup_in_a_description_unit_or_id_stays_text(start_walk, page):
    states = [{"name": "x", "unit": MARKUP, "initial_std": 1, "process_std": 1}]
    api = start_walk(lab={"unit": MARKUP}, states=states, description=MARKUP)
    api.lab(2, 4, id=MARKUP)
    page.goto(f"{api.url}/#/")
    expect(page.locator("tbody").get_by_text(MARKUP)).to_have_count(2)
    page.get_by_role("link", name="walk").click()
    show_seconds(page, 0, 5)
    expect(readout_at(page, 2 / 5)).to_contain_text(f"Lab 4 {MARKUP}")
    press(page, "Withdraw")
    for place in (".summary", ".face", ".results .note", "dialog", ".signals"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    expect(page.locator("img, #made")).to_have_count(0)


def test_only_the_pages_are_open_and_all_replies_restrain_the_browser(guarded):
    del guarded.headers["Authorization"]
    pages = "/", "/docs", "/static/js/main.js", "/static/swagger/swagger-ui.css"
    closed = "/openapi.json", "/dashboard/viewer", "/dashboard/truth", "/v1/sensors/walk/check"
    wanted = dict.fromkeys(pages, 200) | dict.fromkeys(closed, 401) | {"/static/%2e%2e/app.py": 404}
    for path, status in wanted.items():
        reply = guarded.get(guarded.url + path)
        assert (reply.status_code, reply.headers["x-content-type-options"]) == (status, "nosniff")
        policy = reply.headers["content-security-policy"]
        assert {"default-src 'none'", "frame-ancestors 'self'"} <= {*policy.split("; ")}
        assert "unsafe" not in policy


def test_disk_that_will_soon_be_full_is_shown(start_walk, page, monkeypatch):
    monkeypatch.setattr(disk_space, "_LOOK_SECONDS", 0.05)
    monkeypatch.setattr(SqliteDatabase, "free_bytes", lambda _: 40_000_000)
    page.goto(start_walk().url)
    expect(page.get_by_text("The journal's disk will be full in about")).to_be_visible()
