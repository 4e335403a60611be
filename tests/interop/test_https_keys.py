"""Tests keys from a server like the Kubernetes API, which has a private CA and needs a token."""

import ssl

import pytest

from support import keys, web


class Api(web.Handler):
    def do_GET(self):
        if self.headers["authorization"] == "Bearer current":
            self.reply(200, {"keys": [keys.jwk("ES256")]})
        else:
            self.reply(401, {"kind": "Status", "reason": "Unauthorized"})


def certificate(name):
    return keys.certificate(keys.signing_key("ES256", name))


@pytest.fixture
def gate_with(start_gate, tmp_path, cleanup):
    served = certificate("api")
    (tmp_path / "api.pem").write_bytes(served + keys.private_pem(keys.signing_key("ES256", "api")))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "api.pem")
    issuer = {
        "issuer": keys.ISSUER,
        "audiences": [keys.AUDIENCE],
        "jwks_url": f"https://{cleanup.enter_context(web.serving(Api, tls))}/openid/v1/jwks",
        "ca_file": "ca.crt",
        "bearer_token_file": "token",
    }

    def start(token, root=served):
        return start_gate(issuers=[issuer], files={"ca.crt": root, "token": token})

    return start


def test_a_rotated_bearer_token_is_picked_up(gate_with):
    gate = gate_with(b"lapsed")
    assert "401" in gate.wait_for_audit(event="reload", result="failed")[0]["cause"]
    gate.write("token", b"current\n")
    gate.until_ready()
    assert gate.get(keys.mint()).status == 200


def test_a_server_under_another_root_is_not_believed(gate_with):
    gate = gate_with(b"current", root=certificate("other"))
    assert "certificate" in gate.wait_for_audit(event="reload", result="failed")[0]["cause"]
    assert gate.get(keys.mint()).refusal == (503, "state_unavailable")
