"""Tests the browser module session.js in two tabs that share a session's cookies."""

import json

import pytest

from support.cookie_app import ORDER, App

# Records each long pause that the page asks for, and makes the pause a hundred times shorter.
HURRY = """() => {
  const wait = setTimeout;
  window.pauses = [];
  window.setTimeout = (work, pause) => {
    const isLong = pause > 600 && pause < 100_000;
    if (isLong) pauses.push(pause);
    return wait(work, isLong ? pause / 100 : pause);
  };
}"""
DENY_ALICE = {"action": "deny", "match": {"subject": "alice"}}


@pytest.fixture
def app(start_authority, profile):
    return App(start_authority, profile, "10m")


def test_two_tabs_that_are_refused_together_refresh_once_and_retry(app, profile):
    tabs = [app.tab(ahead=False), app.tab(ahead=False)]
    for round_number in range(1, 4):
        app.authority.until(
            lambda: not tabs[0].evaluate("navigator.locks.query()")["held"], "the locks to clear"
        )
        # A browser drops this cookie when the access token expires.
        profile.clear_cookies(name="tok")
        # The refresh is held back until every request has been refused, so that they all race.
        held = []
        profile.route("**/authn/refresh", lambda route, _, held=held: held.append(route))
        for tab in tabs:
            tab.evaluate(f"() => {{ window.sent = Promise.all(['a', 'b'].map({ORDER})) }}")
        app.authority.until(
            lambda held=held: (
                len(tabs[0].evaluate("navigator.locks.query()")["pending"]) == 3 and held
            ),
            "three requests to wait for the fourth's refresh",
        )
        [route] = held
        route.continue_()
        profile.unroute("**/authn/refresh")
        assert [tab.evaluate("sent") for tab in tabs] == [[[200, "a"], [200, "b"]]] * 2
        assert app.events("session_refreshed") == round_number
    assert app.events("refresh_reused") == 0
    assert tabs[0].evaluate("document.cookie") == ""
    assert "eyJ" not in tabs[0].evaluate("JSON.stringify(localStorage)")


def test_two_tabs_refresh_ahead_of_expiry(start_authority, profile):
    app = App(start_authority, profile, "3s")
    tabs = [app.tab(), app.tab()]
    app.authority.until(lambda: app.authority.get(app.login["tok"].value).status == 401, "expiry")
    for tab in tabs:
        tab.wait_for_function("heard.length >= 2")
        assert set(tab.evaluate("heard")) == {"refreshed"}
        assert tab.evaluate(ORDER, "a") == [200, "a"]
    assert app.events("refresh_reused") == 0


def test_logging_out_in_one_tab_tells_the_other(app):
    first = app.tab(ahead=False)
    second = app.tab(ahead=False)
    first.evaluate("session.logOut()")
    second.wait_for_function("heard.includes('ended')")
    assert second.evaluate(ORDER, "a") == [401, None]
    assert app.authority.get(app.login["tok"].value).refusal == (403, "token_revoked")


def test_logging_out_works_when_no_cookie_reaches_that_route(app, profile):
    tab = app.tab(ahead=False)
    profile.clear_cookies()
    app.set_cookie("rtok", app.login["rtok"].value, "/authn/refresh")
    tab.evaluate("session.logOut()")
    assert app.authority.get(app.login["tok"].value).refusal == (403, "token_revoked")


def test_a_session_that_was_ended_elsewhere_ends_here_but_an_outage_does_not(app, profile):
    tab = app.tab(ahead=False)
    profile.clear_cookies(name="tok")
    profile.route("**/authn/refresh", lambda route: route.abort(), times=1)
    assert tab.evaluate(ORDER, "a") == [401, None]
    assert tab.evaluate("heard") == []
    app.authority.call("POST", "/v1/tenants/main/logout", {"subject": "alice"})
    assert tab.evaluate(ORDER, "a") == [401, None]
    assert tab.evaluate("heard") == ["ended"]


def test_a_deny_is_waited_out_with_pauses_that_grow_up_to_a_limit(app, profile):
    app.issue_warrant(DENY_ALICE)
    profile.add_init_script(f"({HURRY})()")
    tab = app.tab()
    tab.wait_for_function("pauses.length >= 8 || heard.length")
    assert tab.evaluate("heard") == []
    pauses = tab.evaluate("pauses")
    assert pauses[0] <= 2000
    assert 15_000 <= min(pauses[4:]) <= max(pauses) <= 30_000
    assert app.attempt(tab, "refresh()") == "request_denied"

    app.authority.call("DELETE", "/v1/warrants/test")
    tab.wait_for_function("heard.length")
    assert tab.evaluate("heard") == ["refreshed"]
    assert tab.evaluate(ORDER, "a") == [200, "a"]
    assert app.events("refresh_reused") == 0


def test_a_session_that_ends_during_a_deny_ends_here(app, profile):
    app.issue_warrant(DENY_ALICE)
    profile.add_init_script(f"({HURRY})()")
    tab = app.tab()
    tab.wait_for_function("pauses.length")
    app.authority.call("POST", "/v1/tenants/main/logout", {"subject": "alice"})
    tab.wait_for_function("heard.length")
    assert tab.evaluate("heard") == ["ended"]


def test_a_user_on_another_network_keeps_the_session(start_authority, profile):
    app = App(start_authority, profile, "10m", login={"bound_cidrs": ["192.0.2.0/24"]})
    tab = app.tab(ahead=False)
    assert app.attempt(tab, "refresh()") == "address_not_allowed"
    assert tab.evaluate("heard") == []


def test_no_answer_ends_the_session_unless_it_says_that_the_token_is_dead(app, profile):
    tabs = [app.tab(ahead=False), app.tab(ahead=False)]
    for status, body in [
        (200, "<h1>Sign in to this Wi-Fi</h1>"),
        (200, "{}"),
        (400, json.dumps({"error": "invalid_request"})),
        (401, "a proxy wants a password"),
        (401, "null"),
        (403, json.dumps({"error": "permission_denied"})),
        (429, ""),
        (500, json.dumps({"error": "internal_error"})),
        (503, json.dumps({"error": "state_unavailable"})),
    ]:
        app.answer_once("refresh", status, body)
        assert app.attempt(tabs[0], "refresh()") not in (True, False), (status, body)
    assert app.attempt(tabs[0], "refresh()") is True
    for tab in tabs:
        tab.wait_for_function("heard.length")
        assert tab.evaluate("heard") == ["refreshed"]


@pytest.mark.parametrize("cause", ["no cookie", "damaged cookie", "new keys", "warrant", "lock"])
def test_a_refresh_token_that_can_never_work_ends_the_session(app, profile, cause):
    tab = app.tab(ahead=False)
    {
        "no cookie": profile.clear_cookies,
        "damaged cookie": lambda: app.set_cookie("rtok", "damaged", "/authn"),
        "new keys": lambda: app.authority.call("POST", "/v1/keys/rotate", {"drop_old": True}),
        "warrant": lambda: app.issue_warrant({"match": {"subject": "alice"}}),
        "lock": lambda: app.authority.call("POST", "/v1/users/lock", {"subject": "alice"}),
    }[cause]()
    assert app.attempt(tab, "refresh()") is False
    assert tab.evaluate("heard") == ["ended"]


def test_a_logout_that_a_deny_prevents_is_not_reported_as_done(app, profile):
    tab = app.tab(ahead=False)
    profile.clear_cookies()
    app.set_cookie("rtok", app.login["rtok"].value, "/authn/refresh")
    app.issue_warrant(DENY_ALICE)
    assert app.attempt(tab, "logOut()") == "request_denied"
    assert tab.evaluate("heard") == []
    app.authority.call("DELETE", "/v1/warrants/test")
    tab.evaluate("session.logOut()")
    assert app.authority.get(app.login["tok"].value).refusal == (403, "token_revoked")


def test_each_refresh_in_a_row_reaches_the_authority(app):
    tab = app.tab(ahead=False)
    tab.evaluate("async () => { for (let n = 0; n < 4; n++) await session.refresh() }")
    assert app.events("session_refreshed") == 4
