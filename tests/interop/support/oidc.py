"""Runs the npm package `oidc-provider` as a real identity provider."""

import base64
import json
import socket
from pathlib import Path
from urllib.parse import urlencode

from . import keys, web
from .process import Process

SCRIPT = Path(__file__).with_name("oidc-server.js")


class Provider:
    """The provider is down until its first start, and has the same address after every start."""

    def __init__(self, folder, mount=""):
        self._folder = folder
        self._mount = mount
        self._process = None
        # This socket is bound and does not listen. So connections are refused while the provider is
        # down, and no one else gets the port.
        self._reservation = socket.socket()
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reservation.bind(("127.0.0.1", 0))
        self._address = f"127.0.0.1:{self._reservation.getsockname()[1]}"
        self.issuer = f"http://{self._address}{mount}"

    def start(self, *names, alg="RS256", logout_uri=None):
        """Publishes the named keys, and signs with the first. Logins need a `logout_uri`."""
        self.stop()
        jwks = [keys.jwk(alg, name, private=True) for name in names]
        for jwk in jwks:
            jwk.pop("key_ops", None)
        settings = self._folder / "settings.json"
        values = {"issuer": self.issuer, "alg": alg, "keys": jwks, "logoutUri": logout_uri}
        settings.write_text(json.dumps(values))
        self._process = Process(["node", SCRIPT, settings], self._folder)
        self._process.until(lambda: "listening" in self._log(), "the provider")

    def access_token(self, scope="orders:read", audience=keys.AUDIENCE):
        form = {"grant_type": "client_credentials", "scope": scope, "resource": f"urn:{audience}"}
        headers = {
            "authorization": f"Basic {base64.b64encode(b'shop:secret').decode()}",
            "content-type": "application/x-www-form-urlencoded",
        }
        path = f"{self._mount}/token"
        answer = web.request(
            self._address, path, method="POST", headers=headers, body=urlencode(form)
        )
        assert answer.status == 200, answer.body
        return answer.json()["access_token"]

    def key_fetches(self):
        """Counts the requests for the JWKS since the last start."""
        return self._log().count(f"GET {self._mount}/jwks")

    def stop(self):
        if self._process:
            self._process.stop()
            self._process = None

    def close(self):
        self.stop()
        self._reservation.close()

    def _log(self):
        return self._process.stdout.read_text().splitlines()
