import pytest
from playwright.sync_api import expect, sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
expect.set_options(timeout=30_000)


@pytest.fixture
def page(chromium):
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium, args=QUIET) as browser:
        page, errors = browser.new_page(timezone_id="Asia/Tokyo"), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert errors == []
