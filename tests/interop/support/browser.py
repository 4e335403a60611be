"""Drives the system's Chromium with Playwright. The browser can reach only loopback."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from .wait import DEADLINE

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    program = shutil.which("chromium")
    assert program, "chromium is not on PATH; scripts/setup installs it"
    expect.set_options(timeout=DEADLINE * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


@contextmanager
def profile(browser):
    """Yields a fresh browser context.

    The test fails if any tab has an uncaught error or violates the Content-Security-Policy.
    """
    errors = []

    def record_policy_violation(message):
        if "Security Policy" in message.text:
            errors.append(message.text)

    context = browser.new_context()
    context.set_default_timeout(DEADLINE * 1000)
    context.on("weberror", lambda event: errors.append(event.error))
    context.on("console", record_policy_violation)
    yield context
    context.close()
    assert errors == []


def sign_in(page, authority, token=None, tenant=None):
    page.goto(f"{authority.url}/ui")
    page.get_by_label("Token", exact=True).fill(token or authority.root_token)
    if tenant:
        page.get_by_text("I administer one tenant").click()
        page.get_by_label("Tenant", exact=True).fill(tenant)
    page.get_by_role("button", name="Sign in").click()
    expect(page.get_by_role("navigation")).to_be_visible()


def open_view(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).click()
    expect(page).to_have_title(f"{name} · Bailiff")
