"""Tests the browser module session.js in two tabs that share a session's cookies."""

import json
from http.cookies import SimpleCookie

import pytest

from support import web

START = """async ([module, options]) => {
  const { Session } = await import(module);
  window.session = new Session(options);
  window.heard = [];
  for (const name of ["refreshed", "ended"]) session.addEventListener(name, () => heard.push(name));
}"""
ORDER = """async (body) => {
  const response = await session.fetch("/orders", { method: "POST", body });
  return [response.status, (await response.json()).body];
}"""


class App:
    """An application behind the gate, with a logged-in user. Its origin is not the authority's."""

    def __init__(self, start_authority, profile, access_ttl):
        self.profile = profile
        self.authority = authority = start_authority(
            {"profiles": {"web": {"access_ttl": access_ttl}}},
            tokens={"cookie": "tok"},
            routes=[{"path": "/page", "public": True}, {"path": "/**"}],
        )
        self.origin = f"http://{authority.address()}"
        authority.config["authority"]["cookies"] = {"origins": [self.origin]}
        authority.write("bailiff.yaml", authority.config)
        authority.until(self._is_allowed, "the origin to be allowed")
        login = authority.call("POST", "/tokens", {"sub": "alice", "tokenTransport": "cookie"})
        self.login = SimpleCookie("\n".join(login.headers.get_all("set-cookie")))
        for name, cookie in self.login.items():
            place = {
                "domain": "127.0.0.1",
                "path": cookie["path"],
                "httpOnly": True,
                "secure": True,
            }
            profile.add_cookies([{"name": name, "value": cookie.value, **place}])

    def _is_allowed(self):
        address = self.authority.address("authority")
        answer = web.request(address, "/authn/session.js", headers={"origin": self.origin})
        return answer.headers["access-control-allow-origin"] == self.origin

    def tab(self, **options):
        page = self.profile.new_page()
        page.goto(f"{self.origin}/page")
        page.evaluate(START, [f"{self.authority.url}/authn/session.js", options])
        return page

    def events(self, name):
        lines = self.authority.call("GET", "/v1/events?follow=false").body.decode().splitlines()
        events = [json.loads(line[6:]) for line in lines if line.startswith("data: ")]
        return sum(event["event"] == name for event in events)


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
    narrow = {"domain": "127.0.0.1", "path": "/authn/refresh", "httpOnly": True, "secure": True}
    profile.add_cookies([{"name": "rtok", "value": app.login["rtok"].value, **narrow}])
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
