import pytest
from playwright.sync_api import expect

from kit.pages import fill_in, press, readout_at, show_seconds, value_of
from kit.sensors import at

# A result y at second 2 has the prior variance 3 and its own 1. So 0 ± 1.96 * 2 is expected, and
# the estimate becomes 3/4 y, with the variance 3/4 then and 6.75 at second 8.


def test_late_result_revises_the_trend_and_counts_once(start_walk, page):
    api = start_walk()
    page.goto(api.url)
    show_seconds(page, 0, 5)
    expect(readout_at(page, 2 / 5)).to_contain_text("Smoothed 0.0 ± 3.4 kg")
    fill_in(page, "4,4")
    expect(page.locator(".hint")).to_contain_text("Expected -3.9 to 3.9 kg")
    page.get_by_role("button", name="Enter result").dblclick()

    expect(page.locator(".outcome")).to_contain_text("moved from 0.0 ± 5.9 to 3.3 ± 5.1 kg")
    expect(value_of(page)).to_have_text("3.3")
    readout = readout_at(page, 2 / 5)
    for line in ("Smoothed 3.3 ± 1.7 kg", "Published 0.0 ± 3.4 kg", "Lab 4.4 kg"):
        expect(readout).to_contain_text(line)
    (result,) = api.read("lab-results")
    assert (result["value"], result["sampled_at"], len(result["changes"])) == (4.4, at(2), 1)


def test_outlier_is_asked_about_and_its_retry_counts_once(start_walk, page):
    api = start_walk(lab={"gate": 4})
    page.goto(api.url)
    fill_in(page, "40")
    press(page, "Enter result")
    expect(page.get_by_role("dialog")).to_contain_text("40 kg is far above the expected")
    page.keyboard.press("Enter")  # the safe answer has the keyboard
    expect(page.get_by_label("Value")).to_be_focused()
    assert api.read("lab-results") == []

    def lose_the_reply(route):
        route.fetch()
        route.abort()

    page.route("**/lab-results", lose_the_reply, times=1)
    press(page, "Enter result")
    press(page, "Use it anyway")
    expect(page.locator(".outcome")).to_contain_text("Try again")
    press(page, "Enter result")
    expect(page.locator(".outcome")).to_contain_text("Already entered")
    expect(value_of(page)).to_have_text("30.0")
    assert [(r["status"], r["overrule_gate"]) for r in api.read("lab-results")] == [
        ("applied", True)
    ]


def test_result_is_overruled_corrected_withdrawn_and_restored(start_walk, page):
    api = start_walk(lab={"gate": 4})
    api.lab(2.25, 40, id="LIMS/7 #1", std=1)
    page.goto(api.url)
    expect(page.locator(".results")).to_contain_text("Set aside")
    press(page, "Use anyway")
    press(page, "Use it anyway")
    expect(value_of(page)).to_have_text("30.0")

    press(page, "Correct")
    page.get_by_label("Value").fill("4")
    press(page, "Save correction")
    expect(value_of(page)).to_have_text("3.0")
    press(page, "Withdraw")
    page.get_by_role("dialog").get_by_role("button", name="Withdraw").click()
    expect(value_of(page)).to_have_text("0.0")
    press(page, "Restore")
    expect(value_of(page)).to_have_text("3.0")
    (result,) = api.read("lab-results")
    assert (result["sampled_at"], result["std"]) == ("2024-03-01T00:00:02.250Z", 1)


def test_unfit_entries_are_explained_and_not_sent(start_walk, page):
    api = start_walk(lab={"range": [-10, 10]})
    page.goto(api.url)
    for value, clock, date, advice in [
        ("1.234,5", "01:00", "2024-03-01", "Give the value as a number"),
        ("", "01:00", "2024-03-01", "Give the value as a number"),
        ("11", "01:00", "2024-03-01", "must be at most 10 kg"),
        ("1", "25:00", "2024-03-01", "Give the time"),
        ("1", "02:30", "2024-03-31", "The clocks skipped that time"),
    ]:
        fill_in(page, value, clock)
        page.get_by_label("Date").fill(date)
        press(page, "Enter result")
        expect(page.locator(".entry").get_by_role("alert")).to_contain_text(advice)
    assert api.read("lab-results") == []

    page.get_by_label("Date").fill("2023-10-29")
    page.get_by_label("That time came twice").select_option(index=1)
    press(page, "Enter result")
    expect(page.locator(".outcome")).to_contain_text("only kept on record")
    assert [r["sampled_at"] for r in api.read("lab-results")] == ["2023-10-29T01:30:00Z"]


def test_keyboard_alone_finds_a_sensor_reads_its_trend_and_enters_a_result(start_walk, page):
    def tab_to(target):
        for _ in range(60):
            page.keyboard.press("Tab")
            if target.evaluate("node => node === document.activeElement"):
                return
        pytest.fail(f"Tab never reaches {target}")

    api = start_walk()
    page.goto(f"{api.url}/#/")
    expect(page.get_by_role("link", name="walk")).to_be_visible()
    tab_to(page.get_by_label("Filter"))
    page.keyboard.type("wal\n")
    expect(value_of(page)).to_have_text("0.0")
    tab_to(page.locator(".plot"))
    page.keyboard.press("ArrowRight")
    expect(page.locator(".readout")).to_contain_text("Published 0.0")
    page.keyboard.press("PageUp")
    expect(page.locator(".where")).to_contain_text("Not live")
    page.keyboard.press("End")
    expect(page.get_by_role("button", name="Live")).to_have_attribute("aria-pressed", "true")
    tab_to(page.get_by_label("Value"))
    page.keyboard.type("4")
    tab_to(page.get_by_label("Sampled at"))
    page.keyboard.type("010002\n")
    expect(value_of(page)).to_have_text("3.0")
