"""Tests replicas on a PostgreSQL primary with a streaming standby, while the primary changes.

The replicas log in as an ordinary database user. A relay in front of a host keeps the host's port
the same when the server restarts.
"""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster import Cluster
from support.fleet import DENIED, UNAVAILABLE, Fleet
from support.gate import BINARY
from support.process import json_lines
from support.relay import Relay
from support.wait import DEADLINE, until

WARRANTS = "SELECT name FROM entries WHERE shelf = 'warrants' ORDER BY name"
LISTENERS = "SELECT COUNT(*) FROM pg_stat_activity WHERE query = 'LISTEN bailiff'"


class Pair:
    """A primary named `old`, its standby named `new`, and a fleet on them."""

    def __init__(self, new_folder, cleanup, upstream):
        self.old = cleanup.enter_context(Cluster())
        self.fleet = Fleet(self.old, new_folder, cleanup, upstream, database="app")
        self.old.sql("postgres", "CREATE USER app PASSWORD 'app'; CREATE DATABASE app OWNER app")
        self.new = cleanup.enter_context(Cluster(standby_of=self.old))
        self._cleanup = cleanup

    def link(self, target):
        link = Relay(target)
        self._cleanup.callback(link.close)
        return link

    def links(self):
        """Returns a new relay to each server."""
        return self.link(lambda: self.old.port), self.link(lambda: self.new.port)

    def start(self, *hosts):
        """Starts the first replica, and initialises the store."""
        (replica,) = self.fleet.start(1, store=url(*hosts))
        return replica

    def join(self, *hosts):
        """Starts one more replica."""
        replica = self.fleet.replica(store=url(*hosts))
        replica.root_token = self.fleet.replicas[0].root_token
        self.fleet.run(replica)
        replica.until_ready()
        return replica

    def until_replicated(self):
        (end,) = self.old.sql("app", "SELECT pg_current_wal_lsn()")
        has_all = f"SELECT pg_last_wal_replay_lsn() >= '{end}'"
        until(lambda: self.new.sql("app", has_all) == ["t"], "the standby to catch up")

    def until_moved(self, replicas=1):
        until(lambda: self.new.sql("app", LISTENERS) == [str(replicas)], "the listeners to move")


def url(*hosts):
    return "postgres://app:app@" + ",".join(f"127.0.0.1:{host.port}" for host in hosts) + "/app"


def until_not_ready(replica, cause):
    def has_cause():
        answer = replica.readiness()
        return answer.status == 503 and cause in answer.body.decode()

    replica.until(has_cause, f"the cause `{cause}`")


def try_warrant(replica, name):
    return replica.call("PUT", f"/v1/warrants/{name}", {"match": {"subject": name}}).status


@pytest.fixture
def pair(tmp_path_factory, cleanup, echo):
    return Pair(tmp_path_factory.mktemp, cleanup, f"http://{echo}")


def test_a_clean_failover_and_an_old_primary_that_comes_back(pair):
    to_old, to_new = pair.links()
    replica = pair.start(to_old, to_new)
    gate = pair.fleet.gate(max_stale="1s")
    alice = replica.access_token("alice")
    bob = replica.access_token("bob")
    replica.warrant("before", {"subject": "eve"})

    pair.old.stop()
    until_not_ready(replica, "host 2: PostgreSQL does not allow writes")
    pair.new.promote()
    replica.until_ready()
    replica.warrant("alice", {"subject": "alice"})
    gate.until_answer(alice, DENIED)

    # The old primary is the first host, and it takes writes.
    pair.old.start()
    fresh = pair.join(to_old, to_new)
    fresh.warrant("fresh", {"subject": "eve"})

    # Even as the only host that answers, it is not used.
    to_new.cut()
    until_not_ready(replica, "host 1: this PostgreSQL server is an old primary")
    gate.until_answer(bob, UNAVAILABLE)
    assert try_warrant(replica, "refused") == 503
    # A restart does not make a replica forget the promotion.
    fresh.stop()
    again = subprocess.run(
        [BINARY, "serve"], cwd=fresh.folder, capture_output=True, text=True, timeout=DEADLINE
    )
    assert (again.returncode, "is an old primary" in again.stderr) == (1, True)
    to_new.restore()
    replica.until_ready()
    replica.warrant("reconnected", {"subject": "eve"})
    gate.until_answer(bob, 200)
    assert pair.old.sql("app", WARRANTS) == ["before"]
    assert pair.new.sql("app", WARRANTS) == ["alice", "before", "fresh", "reconnected"]


def test_a_read_only_switchover(pair):
    replica = pair.start(pair.old, pair.new)
    gate = pair.fleet.gate(max_stale="1s")
    alice = replica.access_token("alice")
    opaque = replica.create_token()
    pair.until_replicated()

    pair.old.configure("default_transaction_read_only", "on")
    # Nothing vouches for a token from the moment of the reload.
    assert replica.call("POST", "/v1/feed/resolve", {"token": opaque}).status == 503
    gate.until_answer(alice, UNAVAILABLE)
    until_not_ready(replica, "host 1: PostgreSQL does not allow writes")

    pair.new.promote()
    pair.join(pair.new).warrant("alice", {"subject": "alice"})
    gate.until_answer(alice, DENIED)
    pair.until_moved(replicas=2)


def test_a_hung_primary(pair):
    replica = pair.start(pair.old, pair.new)
    gate = pair.fleet.gate()
    alice = replica.access_token("alice")
    pair.until_replicated()

    pair.old.pause()
    pair.new.promote()
    pair.join(pair.old, pair.new).warrant("alice", {"subject": "alice"})
    gate.until_answer(alice, DENIED)
    replica.warrant("hung", {"subject": "eve"})
    pair.until_moved(replicas=2)

    pair.old.resume()
    replica.until(lambda: "is an old primary" in replica.stderr.read_text(), "a warning")
    replica.warrant("resumed", {"subject": "eve"})
    assert pair.old.sql("app", WARRANTS) == []


def test_a_standby_is_promoted_while_the_primary_keeps_running(pair):
    listing_both = pair.start(pair.old, pair.new)
    # This is one address that is pointed at another server, and that closes no connection.
    behind_proxy = [pair.old]
    listing_one = pair.join(pair.link(lambda: behind_proxy[0].port))
    gates = [pair.fleet.gate("both"), pair.fleet.gate("one", [listing_one])]
    alice = listing_both.access_token("alice")
    opaque = listing_both.create_token()
    pair.until_replicated()

    pair.new.promote()
    behind_proxy[0] = pair.new
    moved = pair.join(pair.new)
    moved.revoke(opaque)
    moved.warrant("alice", {"subject": "alice"})
    for gate in gates:
        gate.until_answer(alice, DENIED)
    assert not listing_both.accepts_token(opaque)
    assert not listing_one.accepts_token(opaque)
    pair.until_moved(replicas=3)


def test_a_write_that_began_on_the_old_primary_is_not_acknowledged(pair, cleanup):
    replica = pair.start(pair.old, pair.new)
    pair.until_replicated()
    pair.old.sql(
        "app",
        """
        CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            WHILE NOT EXISTS (SELECT FROM pg_roles WHERE rolname = 'go_on') LOOP
                PERFORM pg_sleep(0.01);
            END LOOP;
            RETURN NEW;
        END $$;
        CREATE TRIGGER linger BEFORE INSERT ON entries FOR EACH ROW EXECUTE FUNCTION linger();
        """,
    )
    write = cleanup.enter_context(ThreadPoolExecutor()).submit(try_warrant, replica, "lost")
    asleep = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    until(lambda: pair.old.sql("app", asleep), "the write to begin")
    pair.new.promote()
    pair.until_moved()
    pair.old.sql("app", "CREATE ROLE go_on")
    assert write.result() == 503


def test_synchronous_replication_shows_a_promotion_that_a_partition_hides(pair):
    pair.old.configure("synchronous_standby_names", "*")
    to_old, to_new = pair.links()
    to_new.cut()
    replica = pair.start(to_old, to_new)
    gate = pair.fleet.gate(max_stale="1s")
    alice = replica.access_token("alice")

    pair.new.promote()
    until_not_ready(replica, "synchronous standbys do not confirm its commits")
    gate.until_answer(alice, UNAVAILABLE)
    to_new.restore()
    gate.until_answer(alice, 200)


def test_a_server_that_refuses_the_probes_functions_is_used_with_a_warning(pair):
    functions = "pg_current_wal_lsn, pg_logical_emit_message(boolean, text, text)"
    if int(*pair.old.sql("app", "SHOW server_version_num")) >= 170000:
        functions = functions.replace("text)", "text, boolean)")
    pair.old.sql("app", f"REVOKE EXECUTE ON FUNCTION {functions} FROM PUBLIC")
    pair.old.configure("synchronous_standby_names", "*")
    replica = pair.start(pair.old, pair.new)
    replica.warrant("before", {"subject": "eve"})
    warnings = " ".join(line["message"] for line in json_lines(replica.stderr, level="WARN"))
    assert "does not tell its timeline" in warnings
    assert "refuses the test of its synchronous standbys" in warnings

    pair.old.stop()
    pair.new.promote()
    pair.until_moved()
    replica.warrant("after", {"subject": "eve"})
    assert pair.new.sql("app", WARRANTS) == ["after", "before"]
