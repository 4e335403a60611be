"""Tests a fleet on PostgreSQL whose processes are killed, paused and disconnected."""

import http.client
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster import Cluster
from support import web
from support.fleet import DENIED, INVALID, REVOKED, UNAVAILABLE, Fleet
from support.wait import until


@pytest.fixture
def fleet(tmp_path_factory, cleanup, echo):
    """Gives a fleet on its own cluster, because these tests kill and pause the cluster."""
    cluster = cleanup.enter_context(Cluster())
    return Fleet(cluster, tmp_path_factory.mktemp, cleanup, f"http://{echo}")


def test_without_postgresql_gates_serve_until_max_stale_and_writes_are_refused(fleet):
    first, _ = fleet.start()
    strict = fleet.gate("strict", max_stale="2s")
    lax = fleet.gate("lax", max_stale="never")
    session = first.log_in()
    revoked = first.access_token()
    good = session["accessToken"]
    first.revoke(revoked)
    lax.until_answer(revoked, REVOKED)

    fleet.cluster.kill()
    for path, body in [
        ("/v1/revocations", {"token": good}),
        ("/v1/warrants/w", {"match": {"subject": "alice"}}),
        ("/v1/auth/token/create", {}),
        ("/tokens", {"sub": "bob"}),
        ("/authn/refresh", {"refreshToken": session["refreshToken"]}),
        ("/authn/logout", {"accessToken": good}),
        ("/oauth/revoke", {"token": good}),
    ]:
        answer = first.call("POST", path, body)
        assert (path, answer.status) == (path, 503)
        assert b"store" in answer.body
    assert first.call("GET", "/v1/sys/health").status == 503

    strict.until_answer(good, UNAVAILABLE)
    assert strict.readiness().status == 503
    assert strict.metric("feed_staleness_seconds") >= 1.99
    lax.until(lambda: lax.metric("feed_staleness_seconds") > 2, "its staleness to grow")
    assert (lax.answer(good), lax.answer(revoked), lax.readiness().status) == (200, REVOKED, 200)

    fleet.cluster.start()
    strict.until_answer(good, 200)
    first.ok("POST", "/authn/refresh", {"refreshToken": session["refreshToken"]})


def test_an_authority_is_ready_only_with_its_store_and_a_gate_until_max_stale(fleet, echo):
    (alone,) = fleet.start(1)
    with_gate = fleet.replica()
    proxy = {"listen": "127.0.0.1:0", "upstream": f"http://{echo}"}
    with_gate.write("bailiff.yaml", with_gate.config | {"proxy": proxy})
    fleet.run(with_gate)
    token = alone.access_token()
    cluster = fleet.cluster
    problem = b"the authority can't use its store: "

    def ops(path):
        return web.request(alone.address("ops"), path)

    for begin, end in [(cluster.kill, cluster.start), (cluster.pause, cluster.resume)]:
        with_gate.until(lambda: with_gate.readiness().body == b"ready\n", "readiness")
        begin()
        alone.until(lambda: alone.readiness().status == 503, "the store to be missed")
        assert alone.readiness().body.startswith(b"not ready: " + problem)
        assert b"\nbailiff_ready 0\n" in ops("/metrics").body
        assert ops("/healthz").status == 200
        with_gate.until(lambda: problem in with_gate.readiness().body, "the store to be missed")
        assert (with_gate.readiness().status, with_gate.get(token).status) == (200, 200)
        end()
        alone.until_ready()
        assert alone.call("GET", "/v1/sys/health").status == 200


def test_a_gate_leaves_a_replica_that_has_silently_lost_the_database(fleet):
    first, second = fleet.start()
    gate = fleet.gate(connected=False)
    token = second.access_token()
    gate.links[0].restore()
    gate.until_ready()
    gate.links[1].restore()
    first.link.stall()
    second.revoke(token)
    gate.until_answer(token, REVOKED)


def test_a_replica_that_stalls_with_the_lock_does_not_stop_the_others(fleet):
    first, second = fleet.start()
    fleet.sql("""
        CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_sleep(2); RETURN NEW; END';
        CREATE TRIGGER linger BEFORE INSERT ON leases FOR EACH ROW
            WHEN (NEW.data LIKE '%lingering%') EXECUTE FUNCTION linger();
    """)
    with ThreadPoolExecutor() as pool:
        stalled = pool.submit(
            first.call, "POST", "/v1/auth/token/create", {"display_name": "lingering"}
        )
        asleep = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        until(lambda: fleet.sql(asleep), "the write to begin")
        first.pause()
        until(lambda: second.call("POST", "/tokens", {"sub": "bob"}).status == 201, "a write")
        first.resume()
        assert stalled.result().status == 503
    assert fleet.sql("SELECT COUNT(*) FROM leases WHERE data LIKE '%lingering%'") == ["0"]
    assert second.accepts_token(first.create_token())


def test_a_slow_gate_holds_back_no_other(fleet):
    (first,) = fleet.start(1)
    slow = fleet.gate("slow")
    quick = fleet.gate("quick")
    token = first.access_token()
    slow.pause()
    # These changes are far larger than the socket buffers on the way to the paused gate.
    fleet.log_changes("""
        SELECT '{"lifted": "' || repeat('x', 100000) || '"}' FROM generate_series(1, 300)
    """)
    first.warrant("w", {"subject": "alice"})
    quick.until_answer(token, DENIED)
    assert slow.links[0].downloaded < 30_000_000 < quick.links[0].downloaded
    slow.resume()
    slow.until_answer(token, DENIED)


class Clients:
    """Revokes and refreshes on every replica until stopped, and records what was acknowledged."""

    def __init__(self, replicas):
        self.replicas = replicas
        self.stopping = threading.Event()
        self.revoked = []
        self.spent = []
        self.attempts = Counter()
        self.pool = ThreadPoolExecutor(4 * len(replicas))

    def run(self, pool):
        work = [self.revoke_jwt, self.revoke_opaque, self.refresh]
        return [
            pool.submit(self.repeat, step, replica) for step in work for replica in self.replicas
        ]

    def repeat(self, step, replica):
        while not self.stopping.wait(0.02):
            step(replica)

    def post(self, replica, path, body):
        """Returns the response, or None if there was no response or its status was 503."""
        try:
            answer = replica.call("POST", path, body) if replica.port else None
        except (OSError, http.client.HTTPException):
            answer = None
        self.attempts[replica] += 1
        return None if answer is None or answer.status == 503 else answer

    def revoke_jwt(self, replica):
        if made := self.post(replica, "/tokens", {"sub": "alice", "profile": "mobile"}):
            self.revoke(replica, made.json()["accessToken"])

    def revoke_opaque(self, replica):
        if made := self.post(replica, "/v1/auth/token/create", {"policies": ["default"]}):
            self.revoke(replica, made.json()["auth"]["client_token"])

    def revoke(self, replica, token):
        if answer := self.post(replica, "/v1/revocations", {"token": token}):
            assert answer.status == 204, answer.body
            self.revoked.append(token)

    def refresh(self, replica):
        """Sends one token to every replica at once, and then again, as a client that retries."""
        if not (made := self.post(replica, "/tokens", {"sub": "bob"})):
            return
        body = {"refreshToken": made.json()["refreshToken"]}
        for _ in range(2):
            for answer in self.pool.map(
                lambda to: self.post(to, "/authn/refresh", body), self.replicas
            ):
                if answer:
                    assert answer.status in (200, 401), answer.body
                    if answer.status == 200:
                        self.spent.append(body["refreshToken"])


def test_nothing_acknowledged_is_lost_whatever_fails(fleet):
    first, second = replicas = fleet.start()
    gates = [fleet.gate("both"), fleet.gate("first", [first]), fleet.gate("second", [second])]
    clients = Clients(replicas)
    cluster = fleet.cluster
    good = first.create_token()

    def restart(process):
        process.start()
        process.until_ready()

    def wait_for_progress():
        revoked = len(clients.revoked)
        spent = len(clients.spent)

        def made():
            # A worker ends early only by an error, which `result` raises here.
            for work in running:
                if work.done():
                    work.result()
            return len(clients.revoked) >= revoked + 6 and len(clients.spent) > spent

        until(made, "revocations and refreshes")

    def wait_for_attempts():
        attempts = clients.attempts.total()
        until(lambda: clients.attempts.total() > attempts + 20, "requests during the fault")

    def wait_for_stale_feed(gate):
        until(lambda: gate.metric("feed_staleness_seconds") > 1, "the feed to fall silent")

    # For each fault: how it begins, what to wait for while it lasts, and how it ends.
    faults = [
        (first.stop, wait_for_progress, lambda: restart(first)),
        (second.pause, lambda: wait_for_stale_feed(gates[2]), second.resume),
        (first.link.cut, wait_for_progress, first.link.restore),
        (second.link.stall, lambda: wait_for_stale_feed(gates[2]), second.link.restore),
        (cluster.kill, wait_for_attempts, cluster.start),
        (cluster.pause, lambda: wait_for_stale_feed(gates[0]), cluster.resume),
        (gates[0].stop, wait_for_progress, lambda: restart(gates[0])),
        (gates[1].pause, wait_for_progress, gates[1].resume),
        (gates[2].disconnect, wait_for_progress, gates[2].reconnect),
        (gates[1].links[0].stall, wait_for_progress, gates[1].links[0].restore),
        (second.stop, wait_for_progress, lambda: restart(second)),
    ]
    with clients.pool, ThreadPoolExecutor(6) as pool:
        running = clients.run(pool)
        try:
            for begin, meanwhile, end in faults:
                wait_for_progress()
                begin()
                try:
                    meanwhile()
                finally:
                    end()
            wait_for_progress()
        finally:
            clients.stopping.set()
    for work in running:
        work.result()

    assert max(Counter(clients.spent).values()) == 1
    last = first.access_token("eve")
    first.warrant("last", {"subject": "eve"})
    for gate in [*gates, fleet.gate("new")]:
        gate.until_answer(last, DENIED)
        assert gate.answer(good) == 200
        for token in clients.revoked:
            # The authority no longer knows a revoked opaque token. A revoked JWT is on the list.
            expected = INVALID if token.startswith("s.") else REVOKED
            assert gate.answer(token) == expected
