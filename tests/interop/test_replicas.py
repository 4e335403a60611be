"""Tests several authorities on one PostgreSQL database."""

import itertools
import json
import time
from datetime import datetime
from urllib.parse import urlsplit

import jwt
import pytest

from cluster import Cluster
from support import keys
from support.fleet import REVOKED, Fleet, run_concurrently
from support.process import json_lines
from support.wait import until

EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"


def key_ids(replica):
    return [key["kid"] for key in replica.ok("GET", "/.well-known/jwks.json")["keys"]]


def refresh(replica, token):
    return replica.call("POST", "/authn/refresh", {"refreshToken": token}, token="")


def is_active(replica, token):
    return replica.ok("POST", "/oauth/introspect", {"token": token})["active"]


def test_replicas_that_start_together_make_one_schema_and_one_set_of_keys(fleet):
    first, *others = fleet.start(4)
    assert [key_ids(other) for other in others] == [key_ids(first)] * 3
    assert fleet.sql("SELECT COUNT(*) FROM changes WHERE body LIKE '{\"trust\"%'") == ["1"]
    assert all(other.accepts_token(first.root_token) for other in others)
    again = others[0].command("operator", "init")
    assert again.returncode == 1
    assert "initialized already" in again.stderr


def test_a_replica_with_another_seal_key_does_not_start(fleet):
    fleet.start(1)
    stranger = fleet.replica(files={"seal.key": b"x" * 32})
    fleet.run(stranger)
    assert stranger.exit_code() == 1
    assert "seal key" in stranger.stderr.read_text()


def test_a_refresh_token_is_spent_once(fleet):
    replicas = fleet.start()
    for _ in range(10):
        token = replicas[0].log_in()["refreshToken"]
        answers = run_concurrently(
            lambda replica, token=token: refresh(replica, token), replicas * 4
        )
        assert sorted(answer.status for answer in answers) == [200] + [401] * 7
        # The authority treats a second use as theft, so the winner's tokens are revoked too.
        won = next(answer.json() for answer in answers if answer.status == 200)
        assert [is_active(replica, won["accessToken"]) for replica in replicas] == [False] * 2


def test_within_the_grace_every_replica_gives_the_same_successor(fleet):
    replicas = fleet.start(profiles={"web": {"reuse_grace": "5m"}})
    token = replicas[0].log_in()["refreshToken"]
    answers = run_concurrently(lambda replica: refresh(replica, token), replicas * 4)
    assert len({answer.json()["refreshToken"] for answer in answers}) == 1


def test_of_racing_exchanges_one_wins(fleet):
    areas = {"lobby": {"to": ["billing", "stock"]}, "billing": {}, "stock": {}}
    replicas = fleet.start(entry_area="lobby", areas=areas)

    def exchange(attempt):
        replica, area, token = attempt
        body = {"grant_type": EXCHANGE, "subject_token": token, "area": area}
        return replica.call("POST", "/oauth/token", body, token="")

    for _ in range(10):
        token = replicas[0].access_token()
        answers = run_concurrently(
            exchange, list(itertools.product(replicas, ["billing", "stock"], [token]))
        )
        assert sorted(answer.status for answer in answers) == [200, 400, 400, 400]
        won = next(answer.json()["access_token"] for answer in answers if answer.status == 200)
        for replica in replicas:
            assert (is_active(replica, token), is_active(replica, won)) == (False, True)


def test_uses_are_counted_across_replicas(fleet):
    replicas = fleet.start()
    token = replicas[0].create_token(num_uses=5)
    assert sum(run_concurrently(lambda replica: replica.accepts_token(token), replicas * 6)) == 5


def test_no_child_slips_out_of_a_tree_that_another_replica_revokes(fleet):
    replicas = fleet.start()
    tree = [replicas[0].create_token(policies=["root"], ttl="1h")]

    def grow(replica):
        while True:
            made = replica.call("POST", "/v1/auth/token/create", {"ttl": "1h"}, token=tree[-1])
            if made.status != 200:
                return made.status
            tree.append(made.json()["auth"]["client_token"])

    def work(replica):
        if replica:
            return grow(replica)
        until(lambda: len(tree) > 40, "the tree to grow")
        return replicas[1].revoke(tree[0])

    assert run_concurrently(work, [None, *replicas * 3]) == [None] + [403] * 6
    assert not any(replicas[0].accepts_token(token) for token in tree)
    assert fleet.sql("SELECT COUNT(*) FROM leases") == ["1"]


def test_each_lease_expires_once(fleet):
    replicas = fleet.start(3)
    tokens = [replica.create_token(ttl="1s") for replica in replicas * 5]
    until(lambda: fleet.sql("SELECT COUNT(*) FROM leases") == ["1"], "the leases to expire")
    assert sum(event["count"] for event in fleet.events("leases_expired")) == len(tokens)
    assert not any(replica.accepts_token(tokens[-1]) for replica in replicas)


def test_a_rotation_holds_on_every_replica_once_acknowledged(fleet):
    first, second = fleet.start()
    old = first.access_token()
    first.ok("POST", "/v1/keys/rotate", {})
    new = second.access_token()
    assert jwt.get_unverified_header(new)["kid"] == key_ids(first)[0]
    assert (is_active(second, old), is_active(first, new)) == (True, True)

    run_concurrently(
        lambda one: one.ok("POST", "/v1/keys/rotate", {"drop_old": True}), [first, second] * 2
    )
    assert key_ids(first) == key_ids(second)
    assert not any(is_active(replica, new) for replica in [first, second])
    assert is_active(first, second.access_token())


def test_a_scheduled_rotation_happens_once(fleet):
    short = {"access_ttl": "1s", "refresh_ttl": "1s"}
    fleet.start(3, keys={"rotate_every": "1s"}, profiles={"web": short, "mobile": short})
    until(lambda: len(fleet.events("keys_rotated")) >= 3, "three rotations")
    times = [datetime.fromisoformat(event["time"]) for event in fleet.events("keys_rotated")]
    assert all((b - a).total_seconds() >= 0.999 for a, b in itertools.pairwise(times))


def test_the_feed_skips_nothing_while_every_replica_writes(fleet):
    replicas = fleet.start()
    start = replicas[0].read_feed()[-1]["end"]
    expires = int(time.time()) + 600

    def revoke(writer):
        number, replica = writer
        for count in range(20):
            body = {"issuer": "idp", "token_id": f"{number}-{count}", "expires": expires}
            replica.ok("POST", "/v1/revocations", body)

    with replicas[1].feed(start) as messages:
        run_concurrently(revoke, list(enumerate(replicas * 4)))
        changes = (message["change"] for message in messages if "change" in message)
        seen = list(itertools.islice(changes, 160))
    assert [change["cursor"]["position"] - start["position"] for change in seen] == [*range(1, 161)]
    assert len({change["body"]["revoked"][0][0] for change in seen}) == 160


def test_a_write_that_postgresql_refuses_takes_no_other_with_it(fleet):
    (replica,) = fleet.start(1)
    fleet.sql("ALTER TABLE leases ADD CHECK (data NOT LIKE '%unwelcome%')")

    def create(name):
        return replica.call("POST", "/v1/auth/token/create", {"display_name": name})

    answers = run_concurrently(create, ["welcome", "unwelcome"] * 16)
    assert [answer.status for answer in answers] == [200, 503] * 16
    assert all(
        replica.accepts_token(answer.json()["auth"]["client_token"]) for answer in answers[::2]
    )
    assert fleet.sql("SELECT COUNT(*) FROM events WHERE body LIKE '%auth/token/create/%'") == ["16"]


@pytest.mark.parametrize("serves_tls", [True, False])
def test_tls_to_postgresql_is_verified(serves_tls, postgres, tmp_path_factory, cleanup):
    key = keys.signing_key("ES256", "postgres")
    certificate = keys.certificate(key)
    if serves_tls:
        postgres = cleanup.enter_context(Cluster(tls=certificate + keys.private_pem(key)))
    fleet = Fleet(postgres, tmp_path_factory.mktemp, cleanup, None)
    query = "?sslmode=verify-full&sslrootcert=ca.pem"

    other = keys.certificate(keys.signing_key("ES256", "other"))
    wrong_ca = fleet.replica(query, {"ca.pem": other})
    fleet.run(wrong_ca)
    assert wrong_ca.exit_code() == 1
    log = wrong_ca.stderr.read_text()
    assert ("certificate" if serves_tls else "does not support TLS") in log
    assert "postgres://" not in log

    if serves_tls:
        (replica,) = fleet.start(1, query=query, files={"ca.pem": certificate})
        assert replica.accepts_token(replica.create_token())
        ours = "pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'bailiff'"
        assert fleet.sql(f"SELECT DISTINCT ssl FROM {ours}") == ["t"]


def test_an_embedded_store_moves_to_postgresql(authority, fleet):
    def made(path, body):
        return authority.call("POST", path, body).json()

    parent = made("/v1/auth/token/create", {"ttl": "1h"})["auth"]["client_token"]
    child = authority.client(parent).auth.token.create(ttl="1h")["auth"]["client_token"]
    authority.client(child).write("cubbyhole/note", text="kept")
    session, revoked = (made("/tokens", {"sub": name}) for name in ["alice", "bob"])
    assert (
        authority.call("POST", "/v1/revocations", {"token": revoked["accessToken"]}).status == 204
    )
    assert authority.call("PUT", "/v1/warrants/w", {"match": {"subject": "eve"}}).status == 200

    shared = {"store": fleet.cluster.url(fleet.database), "seal_key_file": "state/seal.key"}
    authority.write("moved.yaml", {"authority": authority.config["authority"] | shared})
    authority.stop()
    (authority.folder / "moved.yaml").replace(authority.folder / "bailiff.yaml")
    moved = authority.command("operator", "migrate")
    assert moved.returncode == 0, moved.stderr
    again = authority.command("operator", "migrate")
    assert again.returncode == 1
    assert "not empty" in again.stderr

    replica = fleet.replica(files={"seal.key": (authority.folder / "state/seal.key").read_bytes()})
    replica.root_token = authority.root_token
    fleet.run(replica)
    replica.until_ready()
    gate = fleet.gate(replicas=[replica])
    tokens = [session["accessToken"], child, revoked["accessToken"]]
    assert [gate.answer(token) for token in tokens] == [200, 200, REVOKED]
    assert replica.ok("GET", "/v1/warrants/w")["match"] == {"subject": "eve"}
    assert replica.ok("GET", "/v1/cubbyhole/note", token=child)["data"] == {"text": "kept"}
    assert refresh(replica, session["refreshToken"]).status == 200
    replica.revoke(parent)
    assert not replica.accepts_token(child)
    assert fleet.sql("SELECT COUNT(*) FROM entries WHERE shelf = 'cubbyholes'") == ["0"]


def test_the_log_says_what_ended_the_database_listener_and_shows_no_password(fleet):
    fleet.start(1)
    replica = fleet.replica()
    password = urlsplit(replica.config["authority"]["store"]).password
    replica.write("bailiff.yaml", replica.config | {"log": {"level": "trace"}})
    fleet.run(replica)
    replica.until_ready()

    def logged(message):
        return replica.until(lambda: json_lines(replica.stderr, message=message), message)[0]

    logged("database listener started")
    fleet.sql(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
        " WHERE datname = current_database() AND query ILIKE '%LISTEN %'"
        " AND pid <> pg_backend_pid()"
    )
    assert "administrator command" in logged("database listener ended")["cause"]
    assert password not in replica.stderr.read_text()


def test_replicas_that_differ_in_their_key_settings_settle_and_the_remaining_one_wins(fleet):
    (old,) = fleet.start(1)

    def published():
        changes = fleet.sql(
            """SELECT body FROM changes WHERE body LIKE '{"trust"%' ORDER BY position"""
        )
        trusts = [json.loads(change)["trust"] for change in changes]
        return [(trust["keys"][1]["jwk"]["alg"], trust["audiences"]) for trust in trusts]

    def is_objection_open():
        return fleet.sql("SELECT 1 FROM entries WHERE name = 'key-settings-objection'")

    new = fleet.replica(keys={"alg": "EdDSA"}, audience="new")
    fleet.run(new)
    new.until_ready()
    at_start = published()
    assert at_start[-1] == ("EdDSA", ["new"])
    old.until(is_objection_open, "the old replica to object")
    old.until(lambda: not is_objection_open(), "the new replica to answer")
    assert published() == at_start

    # The old replica makes a key of its own algorithm, and is then the last one to stop.
    old.ok("POST", "/v1/keys/rotate", {})
    assert published() == [*at_start, ("ES256", ["new"])]
    old.stop()
    new.until(lambda: published()[-1] == ("EdDSA", ["new"]), "the change to take effect")
