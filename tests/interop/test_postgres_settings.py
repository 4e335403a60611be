"""Tests a replica on a PostgreSQL server that has unsuitable settings, or is being restored."""

import re
import socket

from support.fleet import DENIED
from support.wait import until


def test_a_commit_is_durable_and_has_time_whatever_the_databases_defaults(fleet):
    for setting in ["synchronous_commit = local", "statement_timeout = '10s'"]:
        fleet.sql(f"ALTER DATABASE {fleet.database} SET {setting}")
    (replica,) = fleet.start(1)
    fleet.sql("""
        CREATE TABLE seen (durability TEXT, timeout TEXT);
        CREATE RULE look AS ON INSERT TO leases DO ALSO INSERT INTO seen
            VALUES (current_setting('synchronous_commit'), current_setting('statement_timeout'));
    """)
    replica.create_token()
    assert fleet.sql("SELECT * FROM seen") == ["on|5min"]


def test_a_server_that_takes_no_writes_is_not_used(fleet):
    fleet.start(1)
    # A standby server has the same setting.
    replica = fleet.replica("?options=-cdefault_transaction_read_only%3Don")
    refused = replica.command("serve")
    assert refused.returncode == 1
    assert "does not allow writes" in refused.stderr


def test_a_host_that_does_not_answer_leaves_time_for_the_next(fleet, cleanup):
    # Once its queue is full, a listener ignores further attempts.
    dead = cleanup.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
    cleanup.enter_context(socket.create_connection(dead.getsockname()))
    url = fleet.cluster.url(fleet.database)
    (replica,) = fleet.start(1, store=url.replace("@", f"@127.0.0.1:{dead.getsockname()[1]},"))
    assert replica.accepts_token(replica.root_token)


def test_no_snapshot_is_taken_of_a_restore_that_is_half_done(fleet):
    (replica,) = fleet.start(1)
    gate = fleet.gate()
    wanted = replica.access_token("eve")
    carol = replica.access_token("carol")
    replica.warrant("kept", {"subject": "eve"})
    backup = fleet.cluster.dump(fleet.database)
    replica.warrant("lost", {"subject": "bob"}, wait="30s")

    # The restore stops after the change log is loaded, and before the warrants are loaded.
    split = backup.index("COPY public.entries")
    start, rest = (
        re.sub(r"(?m)^\\(un)?restrict.*", "", part) for part in (backup[:split], backup[split:])
    )
    fleet.sql(start)
    until(lambda: "during a restore" in replica.stderr.read_text(), "the replica to notice")
    fleet.sql(rest)
    replica.warrant("new", {"subject": "carol"})
    gate.until_answer(carol, DENIED)
    assert (gate.answer(wanted), gate.answer(replica.access_token("bob"))) == (DENIED, 200)
