"""Tests ACL policies, capabilities and token roles."""

import json

from support.vault import (
    CREATE_TOKENS,
    HOUR,
    client_with_token,
    create_token,
    lookup_self,
    raises_bad_request,
    raises_forbidden,
    raises_not_found,
    write_policy,
    write_token_role,
)

BUILT_IN = ["default", "gate", "recovery", "root"]
HCL = 'path "sys/policies/acl" {\n  capabilities = ["list"]\n}\n'


def test_both_sets_of_policy_routes_share_one_store(authority):
    system = authority.root.sys
    assert system.create_or_update_acl_policy("Audit", HCL).status_code == 204
    assert system.read_acl_policy("AUDIT")["data"] == {"name": "audit", "policy": HCL}
    assert system.list_acl_policies()["data"] == {"keys": ["audit", *BUILT_IN]}
    older = system.read_policy("audit")
    listed = system.list_policies()
    assert older["rules"] == older["data"]["rules"] == HCL
    assert listed["policies"] == listed["keys"] == listed["data"]["keys"] == ["audit", *BUILT_IN]

    as_json = {"path": {"sys/policy": {"policy": "read"}}}
    assert system.create_or_update_policy("older", as_json).status_code == 204
    assert json.loads(system.read_acl_policy("older")["data"]["policy"]) == as_json
    auditor = client_with_token(authority, policies=["audit", "older"])
    assert auditor.sys.list_acl_policies()["data"]["keys"] == auditor.sys.list_policies()["keys"]

    assert system.delete_acl_policy("audit").status_code == 204
    assert system.delete_policy("older").status_code == 204
    with raises_not_found():
        system.read_acl_policy("audit")
    with raises_forbidden():
        auditor.sys.list_acl_policies()


def test_built_in_and_broken_policies(authority):
    system = authority.root.sys
    client = client_with_token(authority)
    for name in BUILT_IN:
        with raises_bad_request("built in"):
            system.delete_acl_policy(name)
    for name in ["Root", "gate", "recovery"]:
        with raises_bad_request("built in"):
            system.create_or_update_acl_policy(name, HCL)
    for text, complaint in [
        ("", "`policy` is missing"),
        ('path "a" {', "not valid HCL"),
        ('path "a/+*" { capabilities = ["read"] }', "`+*` and templates are not supported"),
        ('path "a" { capabilities = ["reed"] }', '"reed" is not a capability'),
        ('path "a" { denied_parameters = { "b" = [] } }', '"denied_parameters" is not supported'),
    ]:
        with raises_bad_request(complaint):
            system.create_or_update_acl_policy("broken", text)

    for path in ["auth/token/renew-self", "auth/token/revoke-self", "sys/leases/renew"]:
        assert client.sys.get_capabilities([path])["capabilities"] == ["update"]
    system.create_or_update_acl_policy("default", HCL)
    assert client.sys.list_acl_policies()["data"]["keys"] == BUILT_IN
    with raises_forbidden():
        lookup_self(client)


def test_which_pattern_counts(authority):
    # Each row has the winning pattern, the losing pattern, and a path that both match. The rows
    # follow the order of the tie-breaking rules.
    contests = [
        ("0/b", "0/*", "0/b"),
        ("1/b/*", "1/+/c", "1/b/c"),
        ("2/+/c", "2/*", "2/b/c"),
        ("3/+/c/d", "3/+/+/d", "3/b/c/d"),
        ("4/+/cd*", "4/+/c*", "4/b/cde"),
        ("5/+/c/+", "5/+/+/d", "5/b/c/d"),
    ]
    paths = [path for *_, path in contests]
    for first, second in [("read", "deny"), ("deny", "read")]:
        winners = write_policy(authority, {winner: first for winner, *_ in contests})
        losers = write_policy(authority, {loser: second for _, loser, _ in contests})
        shown = client_with_token(authority, policies=[winners, losers]).sys.get_capabilities(paths)
        assert shown["data"] == {path: [first] for path in paths}

    one = write_policy(
        authority, {"both": "update", "vetoed": "read", "x/*/y": "read", "z/+": "read"}
    )
    other = write_policy(authority, {"both": "patch create", "vetoed": "deny", "deep/*": "read"})
    expected = {
        "both": ["create", "patch", "update"],
        "vetoed": ["deny"],
        "x/a/y": ["deny"],
        "z/a": ["read"],
        "z/a/b": ["deny"],
        "deep/a/b": ["read"],
    }
    token = client_with_token(authority, policies=[one, other]).token
    shown = authority.root.sys.get_capabilities(list(expected), token=token)
    assert shown["data"] == expected == {path: shown[path] for path in expected}
    assert authority.root.sys.get_capabilities(["any"])["capabilities"] == ["root"]
    with raises_bad_request("invalid token"):
        authority.root.sys.get_capabilities(["any"], token="unknown")


def test_legacy_policy_levels_map_to_capabilities(authority):
    write = ["create", "delete", "list", "read", "update"]
    levels = {"deny": ["deny"], "read": ["list", "read"], "write": write}
    levels["sudo"] = sorted([*write, "sudo"])
    text = "".join(f'path "{level}" {{ policy = "{level}" }}\n' for level in levels)
    authority.root.sys.create_or_update_policy("older", text)
    client = client_with_token(authority, policies=["older"])
    assert client.sys.get_capabilities(list(levels))["data"] == levels


def test_a_new_object_needs_create_and_sudo_only_supplements(authority):
    creator = client_with_token(authority, {"auth/token/roles/*": "create"}).auth.token
    updater = client_with_token(authority, {"auth/token/roles/*": "update"}).auth.token
    with raises_forbidden():
        updater.create_or_update_role("job")
    creator.create_or_update_role("job")
    updater.create_or_update_role("job")
    with raises_forbidden():
        creator.create_or_update_role("job")

    for route, defaults, call in [
        ("sys/auth/token/tune", "read", lambda sys: sys.read_auth_method_tuning("token")),
        ("sys/leases/lookup/*", "list", lambda sys: sys.list_leases("auth")),
        ("sys/leases/revoke-prefix/*", "update", lambda sys: sys.revoke_prefix("jwt")),
    ]:
        for lacking in [defaults, "sudo"]:
            with raises_forbidden():
                call(client_with_token(authority, {route: lacking}).sys)
        call(client_with_token(authority, {route: f"{defaults} sudo"}).sys)


def test_a_token_role_is_written_read_and_deleted(authority):
    tokens = authority.root.auth.token
    with raises_not_found():
        tokens.list_roles()
    with raises_not_found():
        tokens.read_role("job")
    written = tokens.create_or_update_role(
        "job",
        allowed_policies=["B", "a"],
        disallowed_policies=["c"],
        orphan=True,
        path_suffix="v1",
        allowed_entity_aliases=["web-*"],
        token_period="1h",
    )
    assert written.status_code == 204
    write_token_role(authority, "job", explicit_max_ttl="2h", bound_cidrs="127.0.0.0/8")
    older = {"period": HOUR, "explicit_max_ttl": 2 * HOUR, "bound_cidrs": ["127.0.0.0/8"]}
    assert tokens.read_role("job")["data"] == older | {
        **{f"token_{name}": value for name, value in older.items()},
        "name": "job",
        "allowed_policies": ["a", "b"],
        "allowed_policies_glob": [],
        "disallowed_policies": ["c"],
        "disallowed_policies_glob": [],
        "allowed_entity_aliases": ["web-*"],
        "orphan": True,
        "renewable": True,
        "path_suffix": "v1",
        "token_num_uses": 0,
        "token_no_default_policy": False,
        "token_type": "default-service",
    }
    assert tokens.list_roles()["data"]["keys"] == ["job"]

    data = lookup_self(
        client_with_token(authority, role_name="job", policies=None, entity_alias="web-1")
    )
    assert (data["path"], data["role"], data["orphan"]) == ("auth/token/create/job/v1", "job", True)
    assert (data["creation_ttl"], data["bound_cidrs"]) == (HOUR, ["127.0.0.0/8"])
    for role in ["job", None]:
        with raises_bad_request("entity_alias"):
            tokens.create(role_name=role, entity_alias="other")
    assert tokens.delete_role("job").status_code == 204
    with raises_not_found():
        tokens.list_roles()


def test_the_policies_that_a_role_gives(authority):
    write_policy(authority, CREATE_TOKENS, "mint")
    parent = client_with_token(authority, policies=["mint", "a"])
    quiet = {"token_no_default_policy": True}
    allowing = {"allowed_policies": "x,y", "allowed_policies_glob": "team-*"}
    # Each case has the role's fields, the request's fields, and the policies that the token gets.
    granted = [
        (allowing, {}, "default x y"),
        (allowing, {"policies": ["team-1"]}, "default team-1"),
        (allowing, {"no_default_policy": True}, "x y"),
        (allowing | quiet, {}, "x y"),
        (allowing | {"disallowed_policies": "default"}, {}, "x y"),
        ({"disallowed_policies": "mint"}, {"policies": ["a"]}, "a default"),
        (quiet, {"policies": ["a"]}, "a default"),
    ]
    for number, (fields, asked, expected) in enumerate(granted):
        role = f"granted-{number}"
        write_token_role(authority, role, **fields)
        assert create_token(parent, role_name=role, **asked)["policies"] == expected.split()

    refused = [
        (allowing, {"policies": ["a"]}, "subset of the role's allowed policies"),
        (
            allowing | {"disallowed_policies_glob": "*-2"},
            {"policies": ["team-2"]},
            "`team-2` is disallowed",
        ),
        ({"allowed_policies": "root"}, {}, "without parent token being root"),
        ({"disallowed_policies": "mint"}, {}, "`mint` is disallowed"),
        # Vault would grant this request.
        ({"disallowed_policies": "mint"}, {"policies": ["z"]}, "subset of parent"),
        ({}, {"policies": ["z"]}, "subset of parent"),
    ]
    for number, (fields, asked, complaint) in enumerate(refused):
        role = f"refused-{number}"
        write_token_role(authority, role, **fields)
        with raises_bad_request(complaint):
            create_token(parent, role_name=role, **asked)


def test_the_type_that_a_role_gives(authority):
    with raises_bad_request("orphan"):
        write_token_role(authority, "job", token_type="batch")
    for kind, expected in {
        "service": "service service service",
        "batch": "batch batch batch",
        "default-service": "service service batch",
        "default-batch": "batch service batch",
    }.items():
        write_token_role(authority, kind, token_type=kind, orphan=True, renewable=False)
        made = [
            create_token(authority.root, role_name=kind, policies=["app"], type=asked)["token_type"]
            for asked in (None, "service", "batch")
        ]
        assert made == expected.split()
