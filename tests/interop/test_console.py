"""Tests the console in Chromium, against a real authority and real gates."""

import re
import time

import pytest
from playwright.sync_api import expect

from support import keys, sample_authority
from support.browser import open_view, sign_in
from support.gate import ROOT

REVOKED = (403, "token_revoked")
DENIED = (403, "request_denied")
MARKUP = "<img src=x onerror=alert(1)>"
VIEWS = ("Warrants", "Access", "Explain", "Areas", "Keys", "Events", "Overview")
# Operators have copied these policies from the manual of release 0.1.0, so they never change.
FIRST_POLICY = """
path "warrants"          { capabilities = ["read"] }
path "warrants/*"        { capabilities = ["create", "read", "update", "delete"] }
path "warrant-preview"   { capabilities = ["update"] }
path "warrant-hits"      { capabilities = ["read"] }
path "tenants/*"         { capabilities = ["create", "read", "update", "delete"] }
path "traffic"           { capabilities = ["read"] }
path "gates"             { capabilities = ["read"] }
path "keys"              { capabilities = ["read"] }
path "areas"             { capabilities = ["read"] }
path "events"            { capabilities = ["read"] }
path "explain"           { capabilities = ["update"] }
path "sys/leases/search" { capabilities = ["read", "sudo"] }
path "sys/leases/revoke" { capabilities = ["update"] }
path "auth/token/renew-accessor" { capabilities = ["update"] }
"""
FIRST_TENANT_POLICY = """
path "tenants/acme/*" { capabilities = ["create", "read", "update", "delete"] }
"""


@pytest.fixture
def authority(start_authority):
    return sample_authority.start(start_authority)


@pytest.fixture
def page(authority, profile):
    return profile.new_page()


@pytest.fixture
def responder(authority):
    """Gives a token with the policy from docs/console.md."""
    text = re.search(r"```hcl\n(.*?)```", (ROOT / "docs/console.md").read_text(), re.S)[1]
    return sample_authority.token(
        authority, policies=[sample_authority.policy(authority, "console", text)]
    )


@pytest.fixture
def edge(authority, tmp_path, cleanup, echo):
    gate = sample_authority.follower(authority, tmp_path, f"http://{echo}", "edge")
    cleanup.callback(gate.stop)
    gate.until_ready()
    authority.until(lambda: len(authority.call("GET", "/v1/gates").json()["gates"]) == 2, "gates")
    return gate


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def confirm(page, name, phrase=None):
    dialog = page.get_by_role("dialog")
    if phrase:
        expect(dialog.get_by_role("button", name=name)).to_be_disabled()
        dialog.get_by_role("textbox").fill(phrase)
    press(dialog, name)


def report(page, subject):
    page.get_by_label("User (").fill(subject)
    press(page, "Revoke everywhere")
    confirm(page, "Revoke now")


def row(page, text):
    return page.get_by_role("row").filter(has_text=text)


def shows(page, text):
    expect(page.get_by_text(text).first).to_be_visible()


def test_the_incident_by_keyboard_alone(authority, edge, responder, page):
    stolen = [
        sample_authority.log_in(authority, "alice"),
        sample_authority.log_in(authority, "alice", tenant="acme"),
    ]
    outside = keys.mint()
    unused = keys.mint()
    bob = sample_authority.log_in(authority, "bob")
    assert [edge.get(token).status for token in stolen] == [200, 200]
    page.goto(f"{authority.url}/ui/")
    expect(page.get_by_label("Token", exact=True)).to_be_focused()
    page.keyboard.type(f"{responder}\n")
    expect(page.get_by_label("User (")).to_be_focused()
    page.keyboard.type("alice\n")
    expect(page.get_by_role("dialog")).to_contain_text("Catches 2 live sessions now.")
    page.keyboard.press("Escape")
    expect(page.get_by_role("dialog")).to_have_count(0)
    expect(page.get_by_label("User (")).to_be_focused()
    assert edge.get(stolen[0]).status == 200
    page.keyboard.press("Tab")
    page.keyboard.type("laptop stolen\n")
    expect(page.get_by_role("button", name="Revoke now")).to_be_focused()
    page.keyboard.press("Enter")
    shows(page, "Enforced at 2 of 2 gates")

    # These checks do not wait: what the page says must already be true.
    for gate in (edge, authority):
        assert [gate.get(token, "/orders").refusal for token in stolen] == [REVOKED] * 2
        assert gate.get(bob, "/orders").status == 200
    assert authority.get(outside, "/orders").refusal == REVOKED
    assert authority.call("POST", "/tokens", {"sub": "alice"}).status == 403
    assert authority.get(keys.mint(iat=int(time.time()) + 5), "/orders").refusal == DENIED
    shows(page, "2 sessions ended")

    during = keys.mint(iat=time.time())
    page.get_by_role("link", name="lock-out-alice").press("Enter")
    expect(row(page, "lock-out-alice")).to_contain_text("laptop stolen")
    expect(row(page, "lock-out-alice")).to_contain_text(
        "Refuses every token that either (belongs to alice) or (has that user as an actor)."
    )
    page.get_by_role("button", name="Lift lock-out-alice").press("Enter")
    expect(page.get_by_role("dialog")).to_be_visible()
    page.keyboard.press("Enter")
    shows(page, "Lifted at 2 of 2 gates")
    assert edge.get(sample_authority.log_in(authority, "alice")).status == 200
    assert [authority.get(token, "/orders").refusal for token in (during, unused)] == [REVOKED] * 2


@pytest.mark.parametrize("by", ["Subject", "Email address"])
@pytest.mark.parametrize(
    ("policy", "tenant"),
    [(FIRST_POLICY, None), (FIRST_POLICY, "acme"), (FIRST_TENANT_POLICY, "acme")],
    ids=["operator", "operator-in-a-tenant", "tenant-administrator"],
)
def test_the_first_releases_policies_lock_unlock_and_log_out(authority, page, policy, tenant, by):
    def log_in(subject, tenant):
        claims = {"email": f"{subject}@corp.example"}
        return sample_authority.log_in(authority, subject, tenant=tenant, claims=claims)

    def statuses(*tokens):
        return [authority.get(token, "/orders").status for token in tokens]

    name = "alice" if by == "Subject" else "Alice@Corp.example"
    operator = sample_authority.token(
        authority, policies=[sample_authority.policy(authority, "first", policy)]
    )
    stolen = log_in("alice", "acme")
    elsewhere = log_in("alice", "main")
    bob = log_in("bob", "acme")
    sign_in(page, authority, operator, tenant)
    page.get_by_label("Find by").select_option(label=by)
    report(page, name)
    shows(page, "Enforced at 1 of 1 gate")
    shows(page, "1 session ended" if tenant else "2 sessions ended")
    assert statuses(stolen, elsewhere, bob) == [403, 200 if tenant else 403, 200]
    login = {"sub": "alice", "tenant": "acme", "claims": {"email": "alice@corp.example"}}
    assert authority.call("POST", "/tokens", login).status == 403

    page.get_by_role("link", name="lock-out-").click()
    with page.expect_response("**/v1/users/unlock?*") as unlocked:
        page.get_by_role("button", name="Lift lock-out-").click()
        confirm(page, "Lift")
    assert unlocked.value.status == 200
    shows(page, "Lifted at 1 of 1 gate")
    fresh = log_in("alice", "acme")
    assert statuses(stolen, fresh) == [403, 200]

    open_view(page, "Overview")
    page.get_by_label("Find by").select_option(label=by)
    page.get_by_label("Also lock them out").uncheck()
    report(page, name)
    shows(page, "1 session ended")
    assert statuses(fresh, log_in("alice", "acme"), bob) == [403, 200, 200]


def test_the_form_shows_what_ended_and_the_warnings(authority, page):
    authority.call("POST", "/v1/sys/auth/userpass", {"type": "userpass"})
    authority.call("POST", "/v1/auth/userpass/users/eve", {"password": "p"})
    login = authority.call("POST", "/v1/auth/userpass/login/eve", {"password": "p"}, token="")
    sign_in(page, authority)
    with page.expect_response("**/v1/users/lock?*"):
        report(page, "eve")
    shows(page, "0 sessions ended, and also 1 service token and 0 leased JWTs.")
    assert authority.get(login.json()["auth"]["client_token"], "/orders").status != 200

    page.get_by_label("Also lock them out").uncheck()
    with page.expect_response("**/v1/users/logout?*") as answer:
        report(page, "eve")
    warnings = answer.value.json()["warnings"]
    assert any("lock" in warning for warning in warnings)
    expect(page.locator(".incident .notice.warn")).to_have_text(warnings)


def test_a_lock_with_an_issuer_from_another_client_is_unlocked(authority, responder, page):
    authority.call("POST", "/v1/users/lock", {"subject": "alice", "issuer": keys.ISSUER})
    during = keys.mint(iat=time.time())
    sign_in(page, authority, responder)
    open_view(page, "Warrants")
    page.get_by_role("button", name="Lift lock-out-").click()
    confirm(page, "Lift")
    shows(page, "Lifted at 1 of 1 gate")
    assert authority.get(during, "/orders").refusal == REVOKED
    assert authority.get(keys.mint(iat=time.time()), "/orders").status == 200


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_lifting_a_lock_out_of_the_first_release_leaves_its_tokens_revoked(
    authority, responder, page, tenant
):
    warrants = f"/v1/tenants/{tenant}/warrants" if tenant else "/v1/warrants"
    lock_out = {"reason": "laptop stolen", "match": {"subject": "alice"}}
    assert authority.call("PUT", f"{warrants}/lock-out-alice-mjf0", lock_out).status == 200
    during = keys.mint(iat=time.time(), tenant="acme")
    sign_in(page, authority, responder)
    open_view(page, "Warrants")
    press(page, "Lift lock-out-alice-mjf0")
    confirm(page, "Lift")
    shows(page, "Lifted at 1 of 1 gate")
    expect(row(page, "compromised-alice-mjf0")).to_contain_text("was issued before")
    assert authority.get(during, "/orders").refusal == REVOKED
    assert authority.get(keys.mint(iat=time.time(), tenant="acme"), "/orders").status == 200


def test_a_gate_that_does_not_confirm_is_named(authority, edge, page):
    sign_in(page, authority)
    edge.stop()
    report(page, "alice")
    shows(page, "Enforced at 1 of 2 gates")
    shows(page, "Not confirmed by edge")


def test_markup_in_a_subject_or_reason_is_only_text(authority, page):
    def shown_as_text():
        shows(page.get_by_role("main"), MARKUP)
        expect(page.locator("main img, dialog img")).to_have_count(0)

    token = sample_authority.log_in(authority, MARKUP)
    sample_authority.log_in(authority, "evil\u202etxt")
    sign_in(page, authority)
    open_view(page, "Access")
    shown_as_text()
    shows(page, "evil\\u{202e}txt")
    open_view(page, "Explain")
    page.get_by_label("Token to explain").fill(token)
    page.get_by_label("Path").fill("/orders")
    press(page, "Explain")
    shows(page, "Allowed")
    shown_as_text()
    open_view(page, "Overview")
    page.get_by_label("Reason").fill(MARKUP)
    report(page, MARKUP)
    shows(page, "Enforced at 1 of 1 gate")
    shown_as_text()
    assert authority.get(token, "/orders").refusal == REVOKED
    for view in ("Warrants", "Events"):
        open_view(page, view)
        shown_as_text()


def test_the_token_stays_in_memory_and_the_page_calls_no_other_origin(authority, profile, page):
    addresses = []
    page.on("request", lambda request: addresses.append(request.url))
    page.set_viewport_size({"width": 360, "height": 700})
    sign_in(page, authority)
    for view in VIEWS:
        open_view(page, view)
        expect(page.locator(".loading")).to_have_count(0)
        expect(page.get_by_role("alert")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, view
    assert all(address.startswith(f"{authority.url}/") for address in addresses)
    assert authority.root_token not in str([addresses, page.url, page.content()])
    assert profile.storage_state() == {"cookies": [], "origins": []}
    assert page.evaluate("sessionStorage.length") == 0
    policy = page.reload().headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "require-trusted-types-for 'script'" in policy
    assert "unsafe" not in policy
    expect(page.get_by_role("button", name="Sign in")).to_be_visible()


def test_a_broad_warrant_goes_from_log_only_to_enforced(authority, responder, page):
    alice = sample_authority.log_in(authority, "alice", tenant="acme")
    bob = sample_authority.log_in(authority, "bob")
    sign_in(page, authority, responder)
    open_view(page, "Warrants")
    expect(row(page, "contractors-by-day")).to_contain_text("has role set to contractor")
    expect(row(page, "contractors-by-day").get_by_role("button")).to_have_count(0)
    page.get_by_role("link", name="New warrant").click()
    page.get_by_label("Condition", exact=True).select_option(label="Tenant")
    page.get_by_label("Values").fill("acme")
    shows(page, "Counts, but lets through, every token that is in the tenant acme.")
    shows(page, "Catches 1 live session now.")
    page.get_by_label("Name").fill("acme")
    press(page, "Issue warrant")
    shows(page, "Counting hits at 1 of 1 gate")
    press(page, "Issue warrant")
    shows(page, "A warrant with this name exists")
    assert [authority.get(alice, "/orders").status for _ in range(3)] == [200] * 3
    open_view(page, "Warrants")
    expect(row(page, "log only").locator(".hits")).to_have_text("3")
    press(page, "Enforce acme")
    confirm(page, "Enforce", phrase="broad warrant")
    shows(page, "Enforced at 1 of 1 gate")
    assert authority.get(alice, "/orders").refusal == (403, "request_denied")
    assert authority.get(bob, "/orders").status == 200
    open_view(page, "Overview")
    shows(page, "Request denied")
    expect(page.get_by_role("img", name="4 allowed and 1 refused")).to_be_visible()


def test_the_form_writes_every_kind_of_condition(authority, page):
    examples = {
        "User": (["alice, bob"], "belongs to alice or bob"),
        "Tenant": (["acme"], "is in the tenant acme"),
        "Email address": (["Al@corp.example"], "has the email address Al@corp.example"),
        "Email domain": (["corp.example"], "has an email address at corp.example"),
        "Issuer": (["https://idp.example"], "comes from https://idp.example"),
        "Token id": (["7"], "has the id 7"),
        "Session": (["s"], "is part of the session s"),
        "Scope": (["read"], "has the scope read"),
        "Claim": (["role", "clerk"], "has role set to clerk"),
        "Missing claim": (["amr"], "lacks the claim amr"),
        "Issued before": ([], "was issued before"),
        "Issued after": ([], "was issued after"),
        "Client address": (["10.0.0.0/8"], "is used from 10.0.0.0/8"),
        "Method": (["POST"], "is used to POST"),
        "Path": (["/a/**"], "is used on /a/**"),
        "Outside hours": ([], "on mon-fri"),
        "Response status": (["404", "5"], "gets the status 404 5 times within 1m"),
        "Every token": ([], "is used at all"),
    }
    sign_in(page, authority)
    page.goto(f"{authority.url}/ui/#/warrants/new")
    kind = page.get_by_label("Condition", exact=True)
    expect(kind.get_by_role("option")).to_have_text(list(examples))
    for label, (values, sentence) in examples.items():
        kind.select_option(label=label)
        for at, value in enumerate(values):
            page.locator(".blanks input").nth(at).fill(value)
        expect(page.locator(".sentence")).to_contain_text(sentence)
    page.get_by_label("Catch tokens").select_option("json")
    page.get_by_label("Match as JSON").fill('{"subjet": "alice"}')
    shows(page, "This is not a valid warrant yet")
    page.get_by_label("Match as JSON").fill('{"not": {"subject": 12345678901234567891}}')
    page.get_by_label("Action").select_option("revoke")
    page.get_by_label("Name").fill("wide")
    press(page, "Issue warrant")
    expect(page.get_by_role("dialog")).to_contain_text("belongs to 12345678901234567891")
    confirm(page, "Issue", phrase="broad warrant")
    shows(page, "Enforced at 1 of 1 gate")
    assert authority.get(keys.mint(), "/orders").refusal == REVOKED


def test_access_pages_searches_renews_and_revokes(authority, page):
    users = [sample_authority.log_in(authority, f"user-{n}", tenant="acme") for n in range(51)]
    alice = [sample_authority.log_in(authority, "alice") for _ in range(2)]
    job = sample_authority.token(authority, policies=["default"], display_name="job", ttl="2h")
    sign_in(page, authority)
    open_view(page, "Access")
    shows(page, "50 of 53")
    press(page, "Next")
    shows(page, "53 of 53")
    expect(page.locator("tbody tr")).to_have_count(3)
    page.get_by_label("Search").fill("ALI")
    expect(page.locator("tbody tr")).to_have_count(2)
    press(row(page, "alice").first, "Log out everywhere")
    confirm(page, "Log out")
    shows(page, "Nothing matches")
    assert [authority.get(token, "/orders").refusal for token in alice] == [REVOKED] * 2

    page.get_by_label("Search").clear()
    page.get_by_label("Kind").select_option("token")
    for action, done in (("Renew", "Renewed for 2 hours"), ("Revoke", "The token is revoked")):
        if not row(page, "token-job").count():
            page.get_by_role("button", name="1 below").click()
        assert authority.get(job, "/orders").status == 200
        press(row(page, "token-job"), action)
        if action == "Revoke":
            confirm(page, action)
        shows(page, done)
    assert authority.get(job, "/orders").refusal == REVOKED

    page.get_by_label("The path that issued").fill("auth/tokens/acm")
    press(page, "Revoke all under it")
    shows(page, "There is no lease under auth/tokens/acm.")
    page.get_by_label("The path that issued").fill("auth/tokens/acme")
    press(page, "Revoke all under it")
    confirm(page, "Revoke all", phrase="auth/tokens/acme")
    shows(page, "Nothing is left under auth/tokens/acme")
    assert authority.get(users[0], "/orders").refusal == REVOKED


def test_areas_keys_and_live_events(authority, page):
    alice = sample_authority.log_in(authority, "alice")
    sign_in(page, authority)
    open_view(page, "Areas")
    expect(page.locator(".area")).to_have_count(4)
    expect(page.locator(".edge")).to_have_count(6)
    expect(row(page, "billing:write")).to_contain_text("role is finance")
    open_view(page, "Keys")
    upcoming = authority.call("GET", "/v1/keys").json()["next"]["kid"]
    press(page, "Rotate now")
    confirm(page, "Rotate")
    expect(row(page, upcoming)).to_contain_text("Signing")
    assert authority.get(alice, "/orders").status == 200
    press(page, "Replace all keys")
    confirm(page, "Replace all keys", phrase="leaked")
    shows(page, "Every key is new")
    assert authority.get(alice, "/orders").refusal == (401, "token_invalid")
    open_view(page, "Events")
    expect(row(page, "Keys rotated")).to_have_count(2)
    page.get_by_label("Filter events").fill("carol")
    shows(page, "No recent event matches")
    sample_authority.log_in(authority, "carol")
    expect(page.locator("tbody tr")).to_contain_text(["Session issued"])


def test_events_are_not_called_live_while_the_authority_hangs(authority, page):
    sign_in(page, authority)
    open_view(page, "Events")
    live = page.get_by_text("Live", exact=True)
    expect(live).to_be_visible()
    authority.pause()
    shows(page, "Reconnecting…")
    authority.resume()
    expect(live).to_be_visible()


def test_a_tenants_administrator_reaches_that_tenant_only(authority, page):
    text = 'path "tenants/acme/*" { capabilities = ["create", "read", "update", "delete"] }'
    admin = sample_authority.token(
        authority, policies=[sample_authority.policy(authority, "acme", text)]
    )
    inside, outside = (
        sample_authority.log_in(authority, "alice", tenant=name) for name in ("acme", "main")
    )
    sign_in(page, authority, admin, tenant="acme")
    shows(page, "Not available to you")
    report(page, "alice")
    shows(page, "Enforced at 1 of 1 gate")
    assert authority.get(inside, "/orders").refusal == REVOKED
    assert authority.get(outside, "/orders").status == 200
    open_view(page, "Warrants")
    expect(page.locator("tbody tr")).to_have_count(2)


def test_wrong_credentials_a_revoked_token_and_a_lost_authority(authority, responder, page):
    authority.call("POST", "/v1/sys/auth/userpass", {"type": "userpass"})
    authority.call("POST", "/v1/auth/userpass/users/eve", {"password": "p", "policies": "console"})
    sign_in(page, authority, responder)
    authority.call("POST", "/v1/auth/token/revoke", {"token": responder})
    page.evaluate("location.hash = '#/keys'")
    shows(page, "Your token has expired or been revoked.")
    page.get_by_label("Token", exact=True).fill(responder)
    press(page, "Sign in")
    shows(page, "Not accepted")
    press(page, "Use a password")
    page.get_by_label("User name").fill("eve")
    page.get_by_label("Password").fill("p")
    press(page, "Sign in")
    open_view(page, "Access")
    shows(page, "a token from a login can't list or create tokens")
    authority.stop()
    open_view(page, "Areas")
    expect(page.get_by_role("alert")).to_contain_text("The authority did not answer.")
