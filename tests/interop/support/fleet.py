"""Runs authorities on one PostgreSQL database, and gates that follow them.

Every link, from a gate to an authority and from an authority to the database, passes through a
`Relay`. So a test can cut or stall any link.
"""

import http.client
import json
import re
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from . import web
from .authority import AUDIENCE, ISSUER, Authority
from .gate import BINARY, Gate
from .process import Process
from .relay import Relay
from .wait import DEADLINE

REVOKED = 403, "token_revoked"
DENIED = 403, "request_denied"
INVALID = 401, "token_invalid"
UNAVAILABLE = 503, "state_unavailable"


class Replica(Authority):
    """An authority on a shared database. `Fleet` initialises the store and starts the replica."""

    def __init__(self, folder, config, files, link):
        self.folder = folder
        self.config = config
        self.link = link
        # The port is None while the replica is down, because another process may then get that
        # port.
        self.port = None
        self._clients = []
        for name, content in {"bailiff.yaml": config, **files}.items():
            self.write(name, content)

    def until_ready(self):
        super().until_ready()
        self.port = int(self.url.rpartition(":")[2])

    def stop(self):
        self.port = None
        super().stop()

    def ok(self, method, path, body=None, **options):
        """Sends a request that must succeed, and returns its JSON."""
        response = self.call(method, path, body, **options)
        assert response.status < 300, response.body
        return response.json() if response.body else None

    def log_in(self, subject="alice"):
        return self.ok("POST", "/tokens", {"sub": subject})

    def access_token(self, subject="alice"):
        return self.log_in(subject)["accessToken"]

    def create_token(self, parent=None, **fields):
        fields = {"policies": ["default"]} | fields
        created = self.ok("POST", "/v1/auth/token/create", fields, token=parent)
        return created["auth"]["client_token"]

    def accepts_token(self, token):
        """Tells whether the token is live. Any answer but a 200 or a refusal fails the test."""
        response = self.call("GET", "/v1/auth/token/lookup-self", token=token)
        if response.status == 200:
            return True
        assert (response.status, response.json()) == (403, {"errors": ["permission denied"]})
        return False

    def revoke(self, token):
        self.ok("POST", "/v1/revocations", {"token": token})

    def warrant(self, name, match, action="deny", wait=None):
        path = f"/v1/warrants/{name}" + (f"?wait={wait}" if wait else "")
        return self.ok("PUT", path, {"match": match, "action": action})

    def gates(self):
        return {gate["name"]: gate for gate in self.ok("GET", "/v1/gates")["gates"]}

    @contextmanager
    def feed(self, cursor=None):
        """Yields the feed's messages."""
        query = "&position={position}&tag={tag}".format(**cursor) if cursor else ""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=DEADLINE)
        with closing(connection):
            connection.request(
                "GET", f"/v1/feed?version=1{query}", None, web.bearer(self.root_token)
            )
            with connection.getresponse() as response:
                assert response.status == 200
                yield map(json.loads, response)

    def read_feed(self, cursor=None):
        """Returns the feed's messages up to the first heartbeat."""
        with self.feed(cursor) as messages:
            before_heartbeat = []
            while (message := next(messages)) != {"heartbeat": {}}:
                before_heartbeat.append(message)
            return before_heartbeat


class Follower(Gate):
    """A gate that follows authorities, with one relay in `links` for each authority."""

    def __init__(self, folder, config, token, links):
        self.token = token
        self.links = links
        super().__init__(folder, config, {"gate.token": token.encode()})

    def start(self):
        Process.__init__(self, [BINARY, "serve", "--config", "bailiff.yaml"], self.folder)

    def disconnect(self):
        for link in self.links:
            link.cut()

    def reconnect(self):
        for link in self.links:
            link.restore()

    def answer(self, token):
        """Returns 200 if the gate allows the token, or else the status and the error code."""
        response = self.get(token)
        return 200 if response.status == 200 else response.refusal

    def until_answer(self, token, answer):
        self.until(lambda: self.answer(token) == answer, f"the answer {answer}")

    def metric(self, name):
        text = web.request(self.address("ops"), "/metrics").body.decode()
        return float(re.search(rf"^bailiff_{re.escape(name)} (\S+)$", text, re.MULTILINE)[1])


class Fleet:
    def __init__(self, cluster, new_folder, cleanup, upstream, database=None):
        self.cluster = cluster
        self.replicas = []
        self.database = database or cleanup.enter_context(cluster.database())
        self._new_folder = new_folder
        self._cleanup = cleanup
        self._upstream = upstream
        self.seal_key = secrets.token_hex(32).encode()

    def start(self, replicas=2, **settings):
        """Starts all replicas together on the empty database, and then initialises the store."""
        self.replicas = [self.replica(**settings) for _ in range(replicas)]
        for replica in self.replicas:
            self.run(replica)
        for replica in self.replicas:
            replica.until_ready()
        init_result = self.replicas[0].command("operator", "init", "--json")
        assert init_result.returncode == 0, init_result.stderr
        for replica in self.replicas:
            replica.root_token = json.loads(init_result.stdout)["root_token"]
        return self.replicas

    def replica(self, query="", files=None, **settings):
        link = self._relay(lambda: self.cluster.port)
        authority = {
            "listen": "127.0.0.1:0",
            "issuer": ISSUER,
            "audience": AUDIENCE,
            "default_tenant": "main",
            "store": self.cluster.url(self.database, link.port) + query,
            "seal_key_file": "seal.key",
        }
        config = {"ops": {"listen": "127.0.0.1:0"}, "authority": authority | settings}
        files = {"seal.key": self.seal_key} | (files or {})
        return Replica(self._new_folder("replica"), config, files, link)

    def run(self, replica):
        replica.start()
        self._cleanup.callback(replica.stop)

    def gate(self, name="gate", replicas=None, *, token=None, connected=True, **follow):
        """Starts a gate. With `connected`, waits until the authority has its first report."""
        replicas = replicas or self.replicas
        links = [self._relay(lambda replica=replica: replica.port) for replica in replicas]
        if not connected:
            for link in links:
                link.cut()
        urls = [f"http://127.0.0.1:{link.port}" for link in links]
        config = {
            "proxy": {"listen": "127.0.0.1:0", "upstream": self._upstream},
            "ops": {"listen": "127.0.0.1:0"},
            "follow": {"urls": urls, "token_file": "gate.token", "name": name} | follow,
        }
        token = token or replicas[0].create_token(policies=["gate"], period="1h")
        gate = Follower(self._new_folder("gate"), config, token, links)
        self._cleanup.callback(gate.stop)
        if connected:
            gate.until_ready()
            gate.until(lambda: name in replicas[0].gates(), "its first report")
        return gate

    def sql(self, script):
        return self.cluster.sql(self.database, script)

    def events(self, name):
        logged = map(json.loads, self.sql("SELECT body FROM events ORDER BY position"))
        return [event for event in logged if event["event"] == name]

    def log_changes(self, bodies):
        """Appends the rows of the query `bodies` to the change log, as another release would."""
        self.sql(f"""
            BEGIN;
            SELECT pg_advisory_xact_lock(27691683209766502);
            INSERT INTO changes
                SELECT (SELECT MAX(position) FROM changes) + row_number() OVER (), 1,
                    extract(epoch FROM now()) * 1e6, body
                FROM ({bodies}) AS new (body);
            COMMIT;
        """)

    def _relay(self, target):
        relay = Relay(target)
        self._cleanup.callback(relay.close)
        return relay


def run_concurrently(work, items):
    """Runs `work` on each item in its own thread, all from the same moment. Returns the results."""
    barrier = threading.Barrier(len(items))

    def run(item):
        barrier.wait(DEADLINE)
        return work(item)

    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(run, items))
