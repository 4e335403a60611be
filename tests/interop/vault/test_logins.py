"""Tests the userpass, AppRole and JWT logins. Each login gives an ordinary orphan token."""

import time

import pytest

from support import keys, web
from support.vault import (
    CREATE_TOKENS,
    HOUR,
    are_authenticated,
    client_with_token,
    lookup_self,
    raises_bad_request,
    raises_forbidden,
    raises_not_found,
    unix_time,
    write_policy,
)
from support.wait import until

OTHER_NETWORKS = ["192.0.2.0/24"]


def with_password(authority, name="alice", password="right", **options):
    client = authority.client()
    client.auth.userpass.login(name, password, **options)
    return client


def test_userpass(authority):
    users = authority.root.auth.userpass
    written = users.create_or_update_user("Alice", "right", policies="app", token_ttl="1h")
    assert written.status_code == 204
    assert users.list_user()["data"]["keys"] == ["alice"]
    shown = users.read_user("alice")["data"]
    assert (shown["token_policies"], shown["token_ttl"]) == (["app"], HOUR)
    assert "argon" not in str(shown)

    data = lookup_self(with_password(authority, "ALICE"))
    assert (data["policies"], data["meta"]) == (["app", "default"], {"username": "alice"})
    assert (data["path"], data["orphan"]) == ("auth/userpass/login/alice", True)
    assert (data["display_name"], data["creation_ttl"]) == ("userpass-alice", HOUR)
    for name, password in [("alice", "wrong"), ("nobody", "right")]:
        with raises_bad_request("invalid username or password"):
            with_password(authority, name, password)
    with raises_bad_request("root"):
        users.create_or_update_user("alice", policies="app,root")
    users.create_or_update_user("alice", token_bound_cidrs=OTHER_NETWORKS)
    with raises_forbidden():
        with_password(authority)


def test_a_new_password_or_a_deletion_ends_that_users_tokens(authority):
    users = authority.root.auth.userpass
    rules = write_policy(
        authority, CREATE_TOKENS | {"auth/userpass/users/alice/password": "update"}
    )
    for name in ["alice", "alice2"]:
        users.create_or_update_user(name, "right", policies=rules)
    alice = with_password(authority)
    other = with_password(authority, "alice2")
    child = client_with_token(authority, parent=alice, policies=None)
    orphan = authority.client(alice.auth.token.create_orphan()["auth"]["client_token"])
    users.create_or_update_user("alice", token_ttl="1h")
    assert are_authenticated(alice, child, orphan) == [True] * 3

    # The route for the password changes nothing else.
    alice.write_data("auth/userpass/users/alice/password", data={"password": "b", "policies": "x"})
    assert are_authenticated(alice, child, orphan, other) == [False, False, False, True]
    with raises_bad_request("invalid username or password"):
        with_password(authority)
    alice = with_password(authority, password="b")
    assert lookup_self(alice)["policies"] == ["default", rules]
    users.update_password_on_user("alice", "c")
    users.delete_user("alice2")
    assert are_authenticated(alice, other) == [False, False]


def test_a_new_password_ends_batch_tokens_too(authority):
    users = authority.root.auth.userpass
    users.create_or_update_user("alice", "right", token_type="batch")
    old = with_password(authority)
    assert (lookup_self(old)["type"], authority.get(old.token).status) == ("batch", 200)
    users.update_password_on_user("alice", "new")
    assert authority.get(old.token).refusal == (403, "token_revoked")
    assert are_authenticated(old, with_password(authority, password="new")) == [False, True]


def test_a_lockout_ends_by_itself_or_by_an_operator(start_authority):
    authority = start_authority({"lockout": {"attempts": 2, "duration": "1h"}})
    users = authority.root.auth.userpass

    def admitted(password, name="alice"):
        path = f"/v1/auth/userpass/login/{name}"
        reply = authority.call("POST", path, {"password": password}, token="")
        if reply.status == 200:
            return True
        assert (reply.status, reply.json()) == (400, {"errors": ["invalid username or password"]})
        return False

    for name in ["alice", "bob"]:
        users.create_or_update_user(name, "right")
    tries = ["wrong", "right", "wrong", "right", "wrong", "wrong", "right"]
    assert [admitted(word) for word in tries] == [False, True, False, True, False, False, False]
    assert authority.wait_for_audit(event="login_failed", locked=True)[0]["user"].endswith("/alice")
    assert admitted("right", "bob")

    authority.config["authority"]["lockout"] = {"attempts": 1, "duration": "1s"}
    authority.write("bailiff.yaml", authority.config)
    authority.restart()
    assert not admitted("right")
    authority.root.auth.userpass.create_or_update_user("alice")
    assert [admitted("right"), admitted("wrong")] == [True, False]
    until(lambda: admitted("right"), "the lockout to end")


def test_a_method_can_be_mounted_again_and_disabled(authority):
    root = authority.root
    root.sys.enable_auth_method("userpass", path="staff", config={"max_lease_ttl": "2h"})
    with raises_bad_request("in use"):
        root.sys.enable_auth_method("jwt", path="staff")
    with raises_bad_request("login methods"):
        root.sys.enable_auth_method("ldap")
    mounts = root.sys.list_auth_methods()
    assert sorted(mounts["data"]) == ["approle/", "jwt/", "staff/", "token/", "userpass/"]
    assert mounts["staff/"]["type"] == "userpass"

    root.auth.userpass.create_or_update_user("alice", "right", mount_point="staff")
    with raises_bad_request("invalid username or password"):
        with_password(authority)
    alice = with_password(authority, mount_point="staff")
    assert lookup_self(alice)["creation_ttl"] == 2 * HOUR
    root.sys.disable_auth_method("staff")
    assert not alice.is_authenticated()
    with raises_not_found():
        with_password(authority, mount_point="staff")


def test_approle(authority):
    roles = authority.root.auth.approle
    anyone = authority.client().auth.approle
    with raises_not_found():
        roles.list_roles()
    written = roles.create_or_update_approle(
        "job", token_policies=["a", "b"], secret_id_num_uses=2, secret_id_ttl="1h", token_num_uses=9
    )
    assert written.status_code == 204
    assert roles.list_roles()["data"]["keys"] == ["job"]
    shown = roles.read_role("job")["data"]
    assert (shown["bind_secret_id"], shown["token_type"]) == (True, "default")
    role_id = roles.read_role_id("job")["data"]["role_id"]
    made = roles.generate_secret_id("job", metadata={"host": "a"})["data"]
    secret = made.pop("secret_id")
    accessor = made.pop("secret_id_accessor")
    assert made == {"secret_id_ttl": HOUR, "secret_id_num_uses": 2}
    assert roles.list_secret_id_accessors("job")["data"]["keys"] == [accessor]

    for wrong in [(role_id, "wrong"), (role_id, None), (role_id, accessor), ("wrong", secret)]:
        with raises_bad_request("invalid role or secret"):
            anyone.login(*wrong)
    auth = anyone.login(role_id, secret)["auth"]
    assert (auth["policies"], auth["orphan"], auth["num_uses"]) == (["a", "b", "default"], True, 9)
    assert auth["metadata"] == {"host": "a", "role_name": "job"}
    assert roles.read_secret_id("job", secret)["data"]["secret_id_num_uses"] == 1
    assert roles.read_secret_id_accessor("job", accessor)["data"]["metadata"] == {"host": "a"}
    anyone.login(role_id, secret)
    with raises_bad_request("invalid role or secret"):
        anyone.login(role_id, secret)

    roles.update_role_id("job", "chosen")
    first = roles.create_custom_secret_id("job", "first")["data"]["secret_id_accessor"]
    roles.create_custom_secret_id("job", "second")
    with raises_bad_request("invalid role or secret"):
        anyone.login(role_id, "first")
    anyone.login("chosen", "first")
    roles.destroy_secret_id_accessor("job", first)
    roles.destroy_secret_id("job", "second")
    for secret in ["first", "second"]:
        with raises_bad_request("invalid role or secret"):
            anyone.login("chosen", secret)


def test_approle_network_and_expiry_limits(authority):
    roles = authority.root.auth.approle
    anyone = authority.client().auth.approle

    def role(name, **fields):
        roles.create_or_update_approle(name, **fields)
        roles.update_role_id(name, name)

    with raises_bad_request("networks"):
        role("open", bind_secret_id=False)
    role("near", bind_secret_id=False, secret_id_bound_cidrs=["127.0.0.0/8"], token_type="batch")
    assert anyone.login("near")["auth"]["token_type"] == "batch"
    role("far", bind_secret_id=False, secret_id_bound_cidrs=OTHER_NETWORKS)
    role("job")
    roles.create_custom_secret_id("job", "far", cidr_list=OTHER_NETWORKS)
    for credentials in [("far", None), ("job", "far")]:
        with raises_forbidden():
            anyone.login(*credentials)

    role("brief", secret_id_ttl=1)
    secret = roles.generate_secret_id("brief")["data"]["secret_id"]
    login = {"role_id": "brief", "secret_id": secret}
    until(lambda: authority.call("POST", "/v1/auth/approle/login", login).status == 400, "expiry")


@pytest.mark.parametrize("source", ["jwt_validation_pubkeys", "jwks_url", "oidc_discovery_url"])
def test_jwt_login_with_each_source_of_keys(authority, cleanup, source):
    class Provider(web.Handler):
        def do_GET(self):
            self.reply(200, {"issuer": url, "jwks_uri": f"{url}/keys", "keys": [keys.jwk("ES256")]})

    url = f"http://{cleanup.enter_context(web.serving(Provider))}"
    value = {
        "jwt_validation_pubkeys": [keys.public_pem(keys.signing_key("ES256")).decode()],
        "jwks_url": f"{url}/keys",
        "oidc_discovery_url": url,
    }[source]
    method = authority.root.auth.jwt
    client = authority.client()
    assert method.configure(**{source: value}, bound_issuer=url).status_code == 204
    assert method.read_config()["data"]["bound_issuer"] == url
    written = method.create_role("ci", "sub", [], bound_audiences=["orders"], token_policies=["a"])
    assert written.status_code == 204

    auth = client.auth.jwt.jwt_login("ci", keys.mint(iss=url))["auth"]
    assert (auth["policies"], auth["metadata"]) == (["a", "default"], {"role": "ci"})
    assert (auth["orphan"], lookup_self(client)["display_name"]) == (True, "jwt-alice")
    with raises_bad_request("issuer is not trusted"):
        client.auth.jwt.jwt_login("ci", keys.mint())
    # A PEM key has no key id, so the authority tries that key on every token.
    is_pem = source == "jwt_validation_pubkeys"
    with raises_bad_request("signature is wrong" if is_pem else "signed by an unknown key"):
        client.auth.jwt.jwt_login("ci", keys.mint(name="other", iss=url))


def test_what_a_jwt_role_binds(authority):
    method = authority.root.auth.jwt
    anyone = authority.client().auth.jwt
    pem = keys.public_pem(keys.signing_key("ES256")).decode()
    for sources in [{}, {"jwt_validation_pubkeys": [pem], "jwks_url": f"{authority.url}/keys"}]:
        with raises_bad_request("exactly one"):
            method.configure(**sources)
    method.configure(jwt_validation_pubkeys=[pem], default_role="ci")
    for fields, complaint in [
        ({}, "at least one bound constraint"),
        ({"bound_subject": "a", "role_type": "oidc"}, "the only `role_type` is `jwt`"),
        ({"bound_claims": {"a": {}}}, "a value or a list of values"),
    ]:
        with raises_bad_request(complaint):
            method.create_role("ci", "sub", [], **fields)
    method.create_role(
        "ci",
        "email",
        [],
        bound_audiences=["orders"],
        bound_subject="alice",
        bound_claims={"/repo/ref": ["main", "release-*"]},
        bound_claims_type="glob",
        claim_mappings={"org": "tenant"},
    )
    assert method.read_role("ci")["data"]["user_claim"] == "email"
    assert method.list_roles()["data"]["keys"] == ["ci"]

    now = int(time.time())
    good = {"email": "a@example.com", "repo": {"ref": "release-1"}, "org": "acme"}
    auth = anyone.jwt_login(None, keys.mint(**good, iat=now - 99, exp=now - 5))["auth"]
    assert auth["metadata"] == {"role": "ci", "tenant": "acme"}
    assert authority.get(auth["client_token"]).identity["tenant"] == "acme"
    for wrong_claims, complaint in [
        ({"aud": "other"}, "another audience"),
        ({"sub": "bob"}, "subject is not the role's"),
        ({"repo": {"ref": "dev"}}, "`/repo/ref` claim"),
        ({"email": None}, "no `email` claim"),
        ({"email": "a\0b"}, "NUL character"),
        ({"iat": now - 99, "exp": now - 61}, "has expired"),
    ]:
        with raises_bad_request(complaint):
            anyone.jwt_login("ci", keys.mint(**good | wrong_claims))
    with raises_bad_request("not base64url"):
        anyone.jwt_login("ci", "not.a.jwt")
    with raises_bad_request("no such role"):
        anyone.jwt_login("unknown", keys.mint(**good))

    method.create_role("bare", "sub", [], bound_subject="alice")
    anyone.jwt_login("bare", keys.sign({"iss": keys.ISSUER, "sub": "alice"}))
    with raises_bad_request("audience"):
        anyone.jwt_login("bare", keys.mint())
    method.create_role(
        "far", "sub", [], bound_audiences=["orders"], token_bound_cidrs=OTHER_NETWORKS
    )
    with raises_forbidden():
        anyone.jwt_login("far", keys.mint())
    assert method.delete_role("far").status_code == 204
    with raises_not_found():
        method.read_role("far")


def jwt_role(authority, **source):
    authority.root.auth.jwt.configure(**source)
    authority.root.auth.jwt.create_role("ci", "sub", [], bound_audiences=["orders"])

    def log_in(token):
        return authority.call("POST", "/v1/auth/jwt/login", {"role": "ci", "jwt": token}).status

    return log_in


def test_a_jwt_login_reads_claims_as_the_gate_does(start_authority):
    pem = keys.public_pem(keys.signing_key("ES256"))
    issuer = {"issuer": keys.ISSUER, "audiences": ["orders"], "keys": {"primary": "key.pem"}}
    issuers = [issuer | {"claims": {"tenant": "tid"}}]
    authority = start_authority(files={"key.pem": pem}, issuers=issuers)
    log_in = jwt_role(authority, jwt_validation_pubkeys=[pem.decode()])
    for match in [{"tenant": "acme"}, {"not": {"tenant": "other"}}]:
        authority.call("PUT", "/v1/warrants/w", {"match": match, "action": "deny"})
        assert [log_in(keys.mint(tid=tenant)) for tenant in ["acme", "other"]] == [403, 200]

    late = keys.mint(tid="other", iat=int(time.time()) - 99, exp=int(time.time()) - 31)
    assert log_in(late) == 200
    assert authority.call("POST", "/oauth/revoke", {"token": late}).status == 200
    assert log_in(late) == 403


def test_an_ended_sessions_token_does_not_log_in(authority):
    log_in = jwt_role(authority, jwks_url=f"{authority.url}/.well-known/jwks.json")
    token = authority.call("POST", "/tokens", {"sub": "alice"}).json()["accessToken"]
    assert log_in(token) == 200
    assert authority.call("POST", "/authn/logout", token=token).status == 204
    assert log_in(token) == 403


def test_a_revoked_jwt_does_not_log_in_once_it_is_off_the_list(authority):
    pem = keys.public_pem(keys.signing_key("ES256")).decode()
    log_in = jwt_role(authority, jwt_validation_pubkeys=[pem])
    expires = int(time.time()) + 2
    named = {"issuer": keys.ISSUER, "token_id": "j", "expires": expires}
    assert authority.call("POST", "/v1/revocations", named).status == 204
    ops = authority.address("ops")
    none = b'revocations{source="authority"} 0'
    until(lambda: none in web.request(ops, "/metrics").body, "the entry to be pruned")
    assert log_in(keys.mint(jti="j", exp=expires)) == 403


def test_a_warrant_for_batch_tokens_lasts_as_long_as_they_do(authority):
    users = authority.root.auth.userpass
    users.create_or_update_user("alice", "right", token_type="batch", token_ttl="1h")
    with_password(authority)
    authority.root.sys.tune_auth_method("userpass", max_lease_ttl="2s")
    users.update_password_on_user("alice", "new")
    (warrant,) = authority.call("GET", "/v1/warrants").json()["warrants"]
    assert unix_time(warrant["expires"]) > time.time() + HOUR - 100


def test_disabling_a_method_ends_its_batch_tokens_and_its_logins_orphans(authority):
    users = authority.root.auth.userpass
    users.create_or_update_user("alice", "right", policies=write_policy(authority, CREATE_TOKENS))
    users.create_or_update_user("bob", "right", token_type="batch")
    orphan = with_password(authority).auth.token.create_orphan()["auth"]["client_token"]
    ended = [authority.client(orphan), with_password(authority, "bob")]
    authority.root.sys.disable_auth_method("userpass")
    users.create_or_update_user("bob", "right", token_type="batch")
    assert are_authenticated(*ended, with_password(authority, "bob")) == [False, False, True]


def test_a_secret_id_does_not_widen_a_role_that_was_narrowed_after_it(authority):
    roles = authority.root.auth.approle
    anyone = authority.client().auth.approle
    roles.create_or_update_approle("job")
    roles.update_role_id("job", "job")
    roles.create_custom_secret_id("job", "wide", token_bound_cidrs=["0.0.0.0/0"])
    roles.create_or_update_approle("job", token_bound_cidrs=["127.0.0.0/8"])
    token = anyone.login("job", "wide")["auth"]["client_token"]
    assert lookup_self(authority.client(token))["bound_cidrs"] == ["127.0.0.0/8"]
    roles.create_or_update_approle("job", token_bound_cidrs=OTHER_NETWORKS)
    with raises_forbidden():
        anyone.login("job", "wide")


def test_an_empty_ttl_leaves_a_mounts_tuning_alone(authority):
    for tuning in [{"max_lease_ttl": "2h"}, {"default_lease_ttl": "1h", "max_lease_ttl": ""}]:
        authority.root.write_data("sys/auth/userpass/tune", data=tuning)
    assert authority.root.read("sys/auth/userpass/tune")["data"]["max_lease_ttl"] == 2 * HOUR


def test_no_spelling_of_a_user_gets_past_a_deny_on_revoking_by_prefix(authority):
    route = "sys/leases/revoke-prefix/auth/userpass/login"
    token = client_with_token(
        authority, {f"{route}/*": "update sudo", f"{route}/admin*": "deny"}
    ).token
    statuses = [
        authority.call("PUT", f"/v1/{route}/{name}", token=token).status
        for name in ["Admin", "Bob"]
    ]
    assert statuses == [403, 204]


def test_a_jwt_login_keeps_the_binding_and_makes_no_user_a_service(authority):
    pem = keys.public_pem(keys.signing_key("ES256")).decode()
    jwt_role(authority, jwt_validation_pubkeys=[pem])
    auth = authority.client().auth.jwt.jwt_login("ci", keys.mint(bound_cidrs="127.0.0.1"))["auth"]
    assert lookup_self(authority.client(auth["client_token"]))["bound_cidrs"] == ["127.0.0.1/32"]

    def act_for(subject, **claims):
        session = authority.call("POST", "/tokens", {"sub": subject, "claims": claims}).json()
        grant = {"grant_type": "urn:ietf:params:oauth:grant-type:token-exchange"}
        tokens = {"subject_token": session["accessToken"], "actor_token": auth["client_token"]}
        return authority.call("POST", "/oauth/token", grant | tokens).status

    assert [act_for("alice"), act_for("bob", may_act={"sub": "alice"})] == [400, 400]
    assert [act_for("bob"), act_for("bob", may_act={"sub": "alice", "iss": "auth/jwt"})] == [
        200,
        200,
    ]
