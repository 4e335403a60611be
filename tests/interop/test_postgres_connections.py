"""Tests the ways to reach PostgreSQL: through a pooler, and with a client certificate."""

import subprocess

import pytest

from cluster import Cluster
from support import keys
from support.fleet import Fleet, run_concurrently
from support.pgbouncer import PgBouncer
from support.wait import until

SETTINGS = "SELECT name, setting FROM pg_settings ORDER BY name"


@pytest.fixture
def start_pooler(postgres, tmp_path, cleanup):
    def start(**settings):
        pooler = PgBouncer(tmp_path, postgres, **settings)
        cleanup.callback(pooler.stop)
        return pooler

    return start


@pytest.mark.parametrize(
    ("mode", "size", "round_robin"),
    [("transaction", 1, 0), ("transaction", 2, 1), ("statement", 3, 0)],
)
def test_a_pooler_that_shares_sessions_is_refused(mode, size, round_robin, fleet, start_pooler):
    pooler = start_pooler(pool_mode=mode, default_pool_size=size, server_round_robin=round_robin)

    def pooled(script):
        return fleet.cluster.sql(fleet.database, script, pooler.port)

    run_concurrently(pooled, ["SELECT pg_sleep(0.1)"] * size)
    before = pooled(SETTINGS)
    replica = fleet.replica(store=fleet.cluster.url(fleet.database, pooler.port))
    commands = [["serve"], ["operator", "init"], ["explain", "--token", "s." + "a" * 24]]
    for refused in run_concurrently(lambda command: replica.command(*command), commands):
        assert refused.returncode == 1
        assert "PgBouncer" in refused.stderr
        assert "pool_mode = session" in refused.stderr
    for _ in range(size):
        assert pooled(SETTINGS) == before
    assert fleet.sql("SELECT to_regclass('migrations') IS NULL") == ["t"]


def test_a_pooler_in_session_mode_works(fleet, start_pooler):
    pooler = start_pooler(pool_mode="session")
    first, second = fleet.start(store=fleet.cluster.url(fleet.database, pooler.port))
    token = first.create_token()
    assert second.accepts_token(token)
    second.revoke(token)
    assert not first.accepts_token(token)


def test_a_client_certificate_logs_in_and_can_be_renewed(tmp_path, tmp_path_factory, cleanup):
    def openssl(*arguments):
        subprocess.run(["openssl", *arguments], cwd=tmp_path, check=True, capture_output=True)

    def issue(serial):
        """Follows PostgreSQL's manual, which gives a certificate without extensions."""
        (tmp_path / "me.key").write_bytes(keys.private_pem(keys.signing_key("ES256", serial)))
        openssl("req", "-new", "-key", "me.key", "-subj", "/CN=app", "-out", "me.csr")
        signer = ["-CA", "ca.pem", "-CAkey", "ca.key", "-set_serial", serial]
        openssl("x509", "-req", "-in", "me.csr", *signer, "-out", "me.pem")
        return {name: (tmp_path / name).read_bytes() for name in ["me.pem", "me.key"]}

    (tmp_path / "ca.key").write_bytes(keys.private_pem(keys.signing_key("ES256", "clients")))
    openssl("req", "-x509", "-key", "ca.key", "-subj", "/CN=clients", "-out", "ca.pem")
    key = keys.signing_key("ES256", "postgres")
    certificate = keys.certificate(key)
    cluster = cleanup.enter_context(Cluster(tls=certificate + keys.private_pem(key)))
    cluster.sql("postgres", "CREATE USER app; CREATE DATABASE app OWNER app")
    cluster.write("clients.pem", (tmp_path / "ca.pem").read_bytes())
    cluster.write("pg_hba.conf", b"hostssl all app all cert\nhost all bailiff all scram-sha-256\n")
    cluster.configure("ssl_ca_file", "clients.pem")
    fleet = Fleet(cluster, tmp_path_factory.mktemp, cleanup, None, database="app")
    url = f"postgres://app@127.0.0.1:{cluster.port}/app?sslrootcert=db.pem"
    with_certificate = f"{url}&sslcert=me.pem&sslkey=me.key"

    refused = fleet.replica(store=url, files={"db.pem": certificate}).command("serve")
    assert refused.returncode == 1
    assert "requires a valid client certificate" in refused.stderr

    (replica,) = fleet.start(1, store=with_certificate, files={"db.pem": certificate} | issue("1"))
    token = replica.create_token()
    for name, content in issue("2").items():
        replica.write(name, content)
    ours = "pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'app'"
    fleet.sql(f"SELECT pg_terminate_backend(pid, 5000) FROM {ours}")
    until(lambda: fleet.sql(f"SELECT DISTINCT client_serial FROM {ours}") == ["2"], "the renewal")
    assert replica.accepts_token(token)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("sslcert=me.pem", "`sslcert` needs `sslkey`"),
        ("sslkey=me.key", "`sslkey` needs `sslcert`"),
        ("sslcert=me.pem&sslkey=me.key&sslmode=disable", "`sslcert` needs TLS"),
        ("sslcert=me.pem&sslkey=me.key&sslpassword=x", "`sslpassword` is not supported"),
        ("sslcert=me.pem&sslkey=missing.key", "missing.key: the file cannot be read"),
        ("sslcert=me.pem&sslkey=me.pem", "me.pem: there is no unencrypted PEM private key"),
        ("sslcert=me.key&sslkey=me.key", "me.key: there is no PEM certificate"),
        ("sslcert=me.pem&sslkey=other.key", "me.pem: it does not go with the key"),
        ("hostaddr=127.0.0.1,127.0.0.2", "give one `hostaddr` for each host"),
    ],
)
def test_validate_names_what_is_wrong_with_the_url(query, cause, fleet):
    files = {
        "me.pem": keys.certificate(keys.signing_key("ES256")),
        "me.key": keys.private_pem(keys.signing_key("ES256")),
        "other.key": keys.private_pem(keys.signing_key("ES256", "other")),
    }
    refused = fleet.replica(f"?{query}", files).command("validate")
    assert refused.returncode == 1
    assert cause in refused.stderr
