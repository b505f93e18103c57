"""What the browser tests share."""

from playwright.sync_api import expect

MARKUP = "<img src=x onerror=alert(1)>"
_SPILLING = """[document.documentElement, ...document.querySelectorAll(".card")]
    .filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.id || box.tagName)"""


def check_the_layout(page):
    """Nothing is off a phone's screen or a laptop's, and no user's text became markup."""
    for width in (375, 1280):
        page.set_viewport_size({"width": width, "height": 720})
        assert page.evaluate(_SPILLING) == []
    assert page.locator("img").count() == 0


def confirm(page, button, question):
    page.get_by_role("button", name=button, exact=True).click()
    expect(page.get_by_role("dialog")).to_contain_text(question)
    page.get_by_role("button", name="Confirm").click()
    expect(page.get_by_role("dialog")).to_be_hidden()


def look_up(page, unit):
    page.get_by_label("Look up a customer").fill(unit)
    page.get_by_role("button", name="Look up").click()


def sign_in(page, token):
    page.get_by_label("This server needs its token").fill(token)
    page.get_by_role("button", name="Open").click()
