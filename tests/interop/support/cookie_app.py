"""Runs an application whose pages use session.js, with a user who is logged in by cookies."""

import json
from http.cookies import SimpleCookie

from . import web

START = """async ([module, options]) => {
  const { Session } = await import(module);
  window.session = new Session(options);
  window.heard = [];
  for (const name of ["refreshed", "areachange", "ended"]) {
    session.addEventListener(name, () => heard.push(name));
  }
}"""
ORDER = """async (body) => {
  const response = await session.fetch("/orders", { method: "POST", body });
  return [response.status, (await response.json()).body];
}"""


class App:
    """An application behind the gate, with a logged-in user. Its origin is not the authority's."""

    def __init__(self, start_authority, profile, access_ttl, settings=None, routes=(), login=None):
        self.profile = profile
        self.authority = authority = start_authority(
            {"profiles": {"web": {"access_ttl": access_ttl}}} | (settings or {}),
            tokens={"cookie": "tok"},
            routes=[{"path": "/page", "public": True}, *routes, {"path": "/**"}],
        )
        self.origin = f"http://{authority.address()}"
        authority.config["authority"]["cookies"] = {"origins": [self.origin]}
        authority.write("bailiff.yaml", authority.config)
        authority.until(self._is_allowed, "the origin to be allowed")
        self.log_in(**login or {})

    def log_in(self, **more):
        request = {"sub": "alice", "tokenTransport": "cookie", **more}
        login = self.authority.call("POST", "/tokens", request)
        self.login = SimpleCookie("\n".join(login.headers.get_all("set-cookie")))
        for name, cookie in self.login.items():
            self.set_cookie(name, cookie.value, cookie["path"])

    def set_cookie(self, name, value, path):
        place = {"domain": "127.0.0.1", "path": path, "httpOnly": True, "secure": True}
        self.profile.add_cookies([{"name": name, "value": value, **place}])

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

    def issue_warrant(self, warrant):
        assert self.authority.call("PUT", "/v1/warrants/test", warrant).status == 200

    def attempt(self, tab, call):
        """Returns the result of a method of the session, or the code or name of its error."""
        return tab.evaluate(f"session.{call}.catch((error) => error.code ?? error.name)")

    def answer_once(self, route, status, body):
        """Answers the next request to a route under /authn/, as a proxy in between could."""
        headers = {
            "content-type": "application/json",
            "access-control-allow-origin": self.origin,
            "access-control-allow-credentials": "true",
        }
        self.profile.route(
            f"**/authn/{route}",
            lambda request: request.fulfill(status=status, headers=headers, body=body),
            times=1,
        )
