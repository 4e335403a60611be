"""Tests `enterArea` of the browser module session.js, in tabs that share a session's cookies."""

import pytest

from support.cookie_app import App

ROUTES = [{"path": f"/{area}", "area": area} for area in ("billing", "vault")]
ENTER_BILLING = "session.enterArea('billing')"


def start(start_authority, profile, access_ttl="10m", billing_ttl="5m"):
    areas = {
        "lobby": {"to": ["billing"]},
        "billing": {"to": ["lobby", "vault"], "ttl": billing_ttl},
        "vault": {"to": ["billing"]},
    }
    settings = {"entry_area": "lobby", "areas": areas}
    return App(start_authority, profile, access_ttl, settings, ROUTES)


@pytest.fixture
def app(start_authority, profile):
    return start(start_authority, profile)


def status(tab, path):
    return tab.evaluate("async (path) => (await session.fetch(path)).status", path)


def hold(profile, pattern):
    """Holds the next matching request back, and returns a list that the request appears in."""
    held = []
    profile.route(pattern, lambda route, _: held.append(route), times=1)
    return held


def until_waiting(app, tab, held, waiters):
    app.authority.until(
        lambda: len(tab.evaluate("navigator.locks.query()")["pending"]) == waiters and held,
        f"a held request, and {waiters} more waiting for the lock",
    )


def test_every_tab_enters_the_area_and_a_refresh_leaves_it(app):
    first = app.tab(ahead=False)
    second = app.tab(ahead=False)
    assert status(second, "/billing") == 403
    first.evaluate(ENTER_BILLING)
    second.wait_for_function("session.area === 'billing'")
    assert status(first, "/billing") == status(second, "/billing") == 200
    assert app.authority.get(app.login["tok"].value).refusal == (403, "token_revoked")
    second.evaluate("session.enterArea('vault')")
    assert [status(first, "/billing"), status(first, "/vault")] == [403, 200]
    assert "eyJ" not in first.evaluate("JSON.stringify([localStorage, document.cookie])")

    first.evaluate("session.refresh()")
    second.wait_for_function("session.area === null")
    assert second.evaluate("heard") == ["areachange", "areachange", "refreshed", "areachange"]
    assert [status(second, "/vault"), status(second, "/orders")] == [403, 200]


def test_a_refused_area_changes_nothing(app):
    tab = app.tab(ahead=False)
    assert app.attempt(tab, "enterArea('vault')") == "invalid_target"
    app.issue_warrant({"action": "deny", "match": {"subject": "alice"}})
    assert app.attempt(tab, "enterArea('billing')") == "request_denied"
    app.authority.call("DELETE", "/v1/warrants/test")
    assert tab.evaluate("[heard, session.area]") == [[], None]
    assert app.authority.get(app.login["tok"].value).status == 200


@pytest.mark.parametrize("token", ["dropped", "expired", "revoked"])
def test_a_dead_access_token_is_refreshed_first(start_authority, profile, token):
    app = start(start_authority, profile, access_ttl="4s" if token == "expired" else "10m")
    tab = app.tab(ahead=False)
    access = app.login["tok"].value
    if token == "dropped":
        profile.clear_cookies(name="tok")
    elif token == "expired":
        app.authority.until(lambda: app.authority.get(access).status == 401, "expiry")
    else:
        app.authority.call("POST", "/v1/revocations", {"token": access})
    tab.evaluate(ENTER_BILLING)
    assert status(tab, "/billing") == 200
    assert app.events("session_refreshed") == 1


def test_a_session_that_has_ended_enters_no_area(app):
    tab = app.tab(ahead=False)
    app.authority.call("POST", "/v1/tenants/main/logout", {"subject": "alice"})
    assert app.attempt(tab, "enterArea('billing')") == "token_revoked"
    assert tab.evaluate("heard") == ["ended"]


def test_two_tabs_that_enter_together_make_one_transition(app, profile):
    tabs = [app.tab(ahead=False), app.tab(ahead=False)]
    held = hold(profile, "**/authn/area")
    for tab in tabs:
        tab.evaluate(f"() => {{ window.entered = {ENTER_BILLING} }}")
    until_waiting(app, tabs[0], held, 1)
    held[0].continue_()
    for tab in tabs:
        tab.evaluate("entered")
        assert status(tab, "/billing") == 200
    assert [app.events("transition"), app.events("transition_refused")] == [1, 0]


def test_entering_waits_for_a_refresh_in_another_tab(app, profile):
    first = app.tab(ahead=False)
    second = app.tab(ahead=False)
    held = hold(profile, "**/authn/refresh")
    first.evaluate("() => { session.refresh() }")
    until_waiting(app, first, held, 0)
    second.evaluate(f"() => {{ window.entered = {ENTER_BILLING} }}")
    until_waiting(app, first, held, 1)
    held[0].continue_()
    second.evaluate("entered")
    assert status(first, "/billing") == 200


def test_a_request_whose_token_another_tab_replaces_is_sent_again(app, profile):
    first = app.tab(ahead=False)
    second = app.tab(ahead=False)
    held = hold(profile, "**/orders")
    second.evaluate("() => { window.sent = session.fetch('/orders').then((r) => r.status) }")
    until_waiting(app, second, held, 0)
    first.evaluate(ENTER_BILLING)
    refusal = app.authority.get(app.login["tok"].value)
    assert refusal.refusal == (403, "token_revoked")
    held[0].fulfill(status=403, content_type=refusal.headers["content-type"], body=refusal.body)
    assert second.evaluate("sent") == 200
    assert app.events("session_refreshed") == 0


def test_the_timer_follows_the_areas_token(start_authority, profile):
    app = start(start_authority, profile, billing_ttl="2s")
    tab = app.tab()
    tab.wait_for_function("heard.length")
    tab.evaluate(ENTER_BILLING)
    tab.wait_for_function("heard.length === 4")
    assert tab.evaluate("heard") == ["refreshed", "areachange", "refreshed", "areachange"]
    assert [status(tab, "/billing"), status(tab, "/orders")] == [403, 200]


def test_the_timer_of_an_earlier_token_does_not_end_the_stay(start_authority, profile):
    app = start(start_authority, profile, access_ttl="4s")
    tabs = [app.tab(), app.tab()]
    tabs[0].wait_for_function("heard.length")
    tabs[0].evaluate(ENTER_BILLING)
    later = app.authority.call("POST", "/tokens", {"sub": "bob"}).json()["accessToken"]
    app.authority.until(lambda: app.authority.get(later).status == 401, "a later token's expiry")
    assert [status(tab, "/billing") for tab in tabs] == [200, 200]


@pytest.mark.parametrize("logs_in_again", [False, True])
def test_a_new_page_can_enter_the_area_of_an_earlier_page(app, logs_in_again):
    app.tab(ahead=False).evaluate(ENTER_BILLING)
    if logs_in_again:
        app.log_in()
    tab = app.tab(ahead=False)
    tab.evaluate(ENTER_BILLING)
    assert status(tab, "/billing") == 200
    assert app.events("transition_refused") == 0


def test_a_lost_answer_is_repaired_by_a_refresh(app, profile):
    tab = app.tab(ahead=False)

    def lose_the_answer(route):
        cookie = {"cookie": f"tok={app.login['tok'].value}"}
        app.authority.call("POST", "/authn/area", {"area": "billing"}, token="", headers=cookie)
        route.abort()

    profile.route("**/authn/area", lose_the_answer, times=1)
    assert app.attempt(tab, "enterArea('billing')") == "TypeError"
    assert app.events("transition") == 1
    assert status(tab, "/orders") == 200
    assert tab.evaluate("[heard, session.area]") == [["refreshed"], None]


def test_areas_work_without_local_storage(app, profile):
    profile.add_init_script(
        "Object.defineProperty(window, 'localStorage', { get() { throw new Error('blocked') } })"
    )
    first = app.tab(ahead=False)
    second = app.tab(ahead=False)
    first.evaluate(ENTER_BILLING)
    assert status(second, "/billing") == 200
    second.evaluate("session.refresh()")
    first.evaluate(ENTER_BILLING)
    assert status(first, "/billing") == 200
