"""Tests gates that follow two authorities on PostgreSQL."""

import json
import time

import pytest

from support import web
from support.fleet import DENIED, INVALID, REVOKED, UNAVAILABLE
from support.process import json_lines
from support.wait import until


def kinds(messages):
    return [next(iter(message)) for message in messages]


def test_the_feed_is_a_snapshot_and_then_changes_on_any_replica(fleet):
    first, second = fleet.start()
    first.revoke(first.access_token())
    first.warrant("w", {"subject": "eve"})
    snapshot = first.read_feed()
    assert kinds(snapshot) == ["snapshot", "part", "part", "part", "end"]
    assert snapshot[0] == {"snapshot": {"version": 1}}
    trust, warrant, revoked = (message["part"] for message in snapshot[1:4])
    assert (warrant["warrant"]["name"], len(revoked["revoked"])) == ("w", 1)
    public = {"alg", "crv", "kid", "kty", "use", "x", "y"}
    assert [set(key["jwk"]) for key in trust["trust"]["keys"]] == [public] * 2

    cursor = snapshot[-1]["end"]
    first.ok("DELETE", "/v1/warrants/w")
    assert [message["change"]["body"] for message in second.read_feed(cursor)] == [{"lifted": "w"}]
    assert kinds(second.read_feed(cursor | {"tag": cursor["tag"] + 1}))[0] == "snapshot"
    assert second.call("GET", "/v1/feed?version=2").status == 400


def test_a_gate_is_not_ready_until_it_has_caught_up(fleet):
    first, _ = fleet.start()
    good, revoked, denied = map(first.access_token, ["alice", "bob", "eve"])
    first.revoke(revoked)
    first.warrant("w", {"subject": "eve"})
    gate = fleet.gate(connected=False)
    for _ in ["new", "restarted without its saved state"]:
        assert gate.readiness().status == 503
        assert gate.answer(revoked) == UNAVAILABLE
        gate.reconnect()
        gate.until_ready()
        assert [gate.answer(token) for token in [good, revoked, denied]] == [200, REVOKED, DENIED]
        gate.stop()
        (gate.folder / "state/feed.state").unlink(missing_ok=True)
        gate.disconnect()
        gate.start()


def test_a_gate_resumes_on_another_replica_without_a_snapshot(fleet):
    first, second = fleet.start()
    fleet.sql("""
        INSERT INTO revocations SELECT 'rid:' || md5(n::text) || md5(n::text), 4e15
        FROM generate_series(1, 12000) n
    """)
    gate = fleet.gate(connected=False)
    token = first.access_token()
    gate.links[0].restore()
    gate.until_ready()
    assert gate.metric('revocations{source="authority"}') == 12_000
    first.stop()
    second.revoke(token)
    gate.links[1].restore()
    gate.until_answer(token, REVOKED)
    assert gate.links[1].downloaded < 100_000 < gate.links[0].downloaded


def test_a_later_gate_gets_the_changes_since_the_shared_snapshot(fleet):
    first, second = fleet.start()
    revoked, unblocked, denied = map(first.access_token, ["alice", "bob", "eve"])
    first.warrant("old", {"subject": "bob"})
    fleet.gate("early", [first])
    second.revoke(revoked)
    second.ok("DELETE", "/v1/warrants/old")
    second.warrant("new", {"subject": "eve"})
    late = fleet.gate("late", [first])
    assert [late.answer(token) for token in [revoked, unblocked, denied]] == [REVOKED, 200, DENIED]


def test_a_gate_behind_a_compacted_log_takes_a_new_snapshot(fleet):
    first, _ = fleet.start()
    gate = fleet.gate()
    opaque = first.create_token()
    revoked, unblocked, denied = map(first.access_token, ["alice", "bob", "eve"])
    first.warrant("old", {"subject": "bob"}, wait="30s")
    assert (gate.answer(opaque), gate.answer(unblocked)) == (200, DENIED)

    gate.disconnect()
    first.revoke(revoked)
    first.revoke(opaque)
    first.ok("DELETE", "/v1/warrants/old")
    first.warrant("new", {"subject": "eve"})
    fleet.sql("UPDATE changes SET at = 0")
    until(lambda: fleet.sql("SELECT COUNT(*) FROM changes") == ["1"], "the log to be compacted")

    gate.reconnect()
    gate.until_answer(denied, DENIED)
    assert (gate.answer(revoked), gate.answer(unblocked)) == (REVOKED, 200)
    assert gate.answer(opaque) == INVALID


def test_a_gate_notices_a_restored_store_even_at_the_same_position(fleet):
    first, second = fleet.start()
    gate = fleet.gate()
    alice, bob, carol = map(first.access_token, ["alice", "bob", "carol"])
    backup = fleet.cluster.dump(fleet.database)
    first.revoke(carol)
    lost = first.create_token()
    first.warrant("lost", {"subject": "alice"}, wait="30s")
    assert (gate.answer(alice), gate.answer(lost)) == (DENIED, 200)

    gate.disconnect()
    for replica in fleet.replicas:
        replica.link.cut()
    fleet.sql(backup)
    for replica in fleet.replicas:
        replica.link.restore()
    for name in ["one", "two", "three"]:
        second.warrant(name, {"subject": "bob"})
    # The replicas' own state went back too.
    for replica in fleet.replicas:
        assert replica.ok("POST", "/oauth/introspect", {"token": alice})["active"]

    gate.reconnect()
    gate.until_answer(bob, DENIED)
    assert gate.answer(alice) == 200
    assert gate.answer(lost) == INVALID
    # A running gate forgets no revocation.
    assert gate.answer(carol) == REVOKED


def test_an_unreadable_warrant_fails_closed_until_it_is_lifted(fleet):
    first, _ = fleet.start()
    running = fleet.gate("running")
    token = first.access_token()
    warrant = {"id": "future", "match": {"moon_phase": "full"}}
    issued = json.dumps({"name": "future", "warrant": warrant, "by": "root", "at": 0})
    fleet.sql(f"INSERT INTO entries (shelf, name, value) VALUES ('warrants', 'future', '{issued}')")
    fleet.log_changes(f"""SELECT '{{"warrant": {issued}}}'""")
    new = fleet.gate("new", connected=False)
    new.reconnect()

    for name, gate in {"running": running, "new": new}.items():
        gate.until(lambda gate=gate: b"moon_phase" in gate.readiness().body, "the reason")
        assert (gate.readiness().status, gate.answer(token)) == (503, UNAVAILABLE)
        assert "`future`" in json_lines(gate.stderr, level="ERROR")[0]["message"]
        until(lambda name=name: "`future`" in str(first.gates().get(name)), "its report")

    first.ok("DELETE", "/v1/warrants/future?wait=30s")
    assert (running.answer(token), new.answer(token)) == (200, 200)


def test_an_unknown_kind_of_change_fails_closed(fleet):
    first, _ = fleet.start()
    gate = fleet.gate()
    token = first.access_token()
    fleet.log_changes("""SELECT '{"quarantine": []}'""")
    gate.until_answer(token, UNAVAILABLE)
    assert b"quarantine" in gate.readiness().body


@pytest.mark.parametrize("default_policy", [True, False])
def test_a_gates_token_does_only_what_a_gate_needs(fleet, default_policy):
    (first,) = fleet.start(1)
    token = first.create_token(policies=["gate"], no_default_policy=not default_policy)
    gate = fleet.gate(token=token)
    user = first.create_token()
    assert gate.answer(user) == 200
    assert gate.answer(token) == INVALID
    for method, path, body in [
        ("POST", "/tokens", {"sub": "alice"}),
        ("POST", "/v1/auth/token/create", {}),
        ("POST", "/v1/revocations", {"token": user}),
        ("PUT", "/v1/warrants/w", {"match": {"subject": "alice"}}),
        ("POST", "/v1/keys/rotate", {}),
        ("GET", "/v1/events", None),
        ("GET", "/v1/gates", None),
    ]:
        assert first.call(method, path, body, token=token).status == 403, path
    for method, path in [("GET", ""), ("POST", "/resolve"), ("POST", "/report")]:
        assert first.call(method, f"/v1/feed{path}", token=user).status == 403, path


def test_a_gate_renews_its_own_token(fleet):
    (first,) = fleet.start(1)
    token = first.create_token(policies=["gate"], period="5s")
    unrenewed = first.create_token(period="5s")
    gate = fleet.gate(token=token)
    until(lambda: not first.accepts_token(unrenewed), "a period to pass")
    assert first.accepts_token(token)
    assert gate.answer(first.create_token()) == 200


def test_a_gate_takes_a_new_token_from_its_file(fleet):
    (first,) = fleet.start(1)
    gate = fleet.gate(token="s.lapsed", connected=False)
    gate.reconnect()
    gate.until(lambda: "403" in gate.stderr.read_text(), "the refusal to be logged")
    assert gate.readiness().status == 503
    gate.write("gate.token", first.create_token(policies=["gate"]).encode())
    gate.until_ready()


def test_opaque_tokens_are_resolved_once_and_dropped_by_the_feed(fleet):
    first, second = fleet.start()
    gate = fleet.gate(replicas=[first])
    parent = first.create_token(policies=["root"], ttl="1h")
    child = first.create_token(parent)
    batch = first.create_token(parent, type="batch")
    spared = first.create_token()
    unseen = first.create_token()
    assert [gate.answer(token) for token in [child, batch, spared]] == [200] * 3

    gate.disconnect()
    assert [gate.answer(token) for token in [child, batch, unseen]] == [200, 200, UNAVAILABLE]
    second.revoke(parent)
    gate.reconnect()
    gate.until_answer(child, REVOKED)
    gate.disconnect()
    assert (gate.answer(batch), gate.answer(spared)) == (REVOKED, 200)


def test_a_renewal_reaches_the_gate(fleet):
    first, second = fleet.start()
    gate = fleet.gate(replicas=[first])
    renewed = first.create_token(ttl="4s")
    left = first.create_token(ttl="4s")
    assert (gate.answer(renewed), gate.answer(left)) == (200, 200)
    second.ok("POST", "/v1/auth/token/renew", {"token": renewed, "increment": "1h"})
    second.warrant("after-the-renewal", {"subject": "eve"}, wait="30s")
    gate.disconnect()
    assert web.first_refusal(lambda: gate.get(left)) == (401, "token_expired")
    assert gate.answer(renewed) == 200


def test_dropped_keys_stop_at_the_gate(fleet):
    first, second = fleet.start()
    gate = fleet.gate(replicas=[first])
    old = first.access_token()
    assert gate.answer(old) == 200
    second.ok("POST", "/v1/keys/rotate", {"drop_old": True})
    gate.until_answer(old, INVALID)
    assert gate.answer(second.access_token()) == 200


def test_a_token_caught_at_one_gate_is_refused_at_all_even_across_a_restart(fleet):
    first, second = fleet.start()
    catcher = fleet.gate("catcher", [first])
    other = fleet.gate("other", [second])
    first_caught = first.access_token()
    opaque = first.create_token()
    # These are more interceptions than one report can hold.
    later = [first.access_token() for _ in range(110)]
    first.warrant("trap", {"path": "/trap"}, "revoke", wait="30s")

    for token in [first_caught, opaque]:
        assert (other.answer(token), catcher.get(token, "/trap").refusal) == (200, REVOKED)
        other.until_answer(token, REVOKED)
    assert not second.accepts_token(opaque)

    catcher.disconnect()
    assert {catcher.get(token, "/trap").refusal for token in later} == {REVOKED}
    catcher.stop()
    assert other.answer(later[0]) == 200
    catcher.reconnect()
    catcher.start()
    for token in later:
        other.until_answer(token, REVOKED)
    assert [event["gate"] for event in fleet.events("interception")] == ["catcher"] * 112


def test_a_broad_warrant_does_not_disconnect_gates(fleet):
    first, _ = fleet.start()
    early = fleet.gate("early")
    token = first.access_token()
    first.warrant("broad", {"everything": True}, "revoke", wait="30s")
    late = fleet.gate("late")
    assert late.answer(token) == REVOKED
    early.disconnect()
    early.reconnect()
    lifted = first.ok("DELETE", "/v1/warrants/broad?wait=30s")
    assert lifted["gates"] == {"confirmed": 2, "missing": []}
    early.until_answer(token, REVOKED)
    assert [gate.answer(first.access_token()) for gate in [early, late]] == [200, 200]


def test_waiting_covers_every_replicas_gates_and_names_the_missing(fleet):
    first, second = fleet.start()
    near = fleet.gate("near", [first])
    far = fleet.gate("far", [second])
    for number in range(5):
        token = first.access_token(f"user-{number}")
        issued = first.warrant(f"w{number}", {"subject": f"user-{number}"}, wait="30s")
        assert issued["gates"] == {"confirmed": 2, "missing": []}
        assert (far.answer(token), near.answer(token)) == (DENIED, DENIED)

    far.disconnect()
    assert "far" in first.warrant("late", {"subject": "eve"}, wait="200ms")["gates"]["missing"]
    until(lambda: second.gates()["near"]["behind"] == 0, "the other gate's report")
    assert second.gates()["far"]["behind"] == 1

    # The authority does not wait for a gate that has long been silent. It still names that gate,
    # which may be serving requests.
    fleet.sql(f"UPDATE gates SET seen_at = {int(time.time() - 60)}e6 WHERE name = 'far'")
    propagation = first.warrant("later", {"subject": "eve"}, wait="30s")["gates"]
    assert propagation == {"confirmed": 1, "missing": [], "silent": ["far"]}

    near.terminate()
    assert near.exit_code() == 0
    assert list(first.gates()) == ["far"]
