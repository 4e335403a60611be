//! Tests `bailiff user`.

use crate::support::*;

const NOTHING_HELD: &str = "the authority held nothing to end for";

#[tokio::test]
async fn a_lock_says_what_it_ended_and_an_unlock_revives_nothing() {
    let authority = Authority::start("").await;
    let alice = [session(&authority, "alice").await, session(&authority, "alice").await];
    let bob = session(&authority, "bob").await;
    let locked = authority.cli_with_input("user lock alice --reason 'lost phone' --wait", "").await;
    assert_eq!(locked.stderr, "");
    let locked = locked.success();
    assert_contains(&locked, "Locked subject `alice`, with the warrant `lock-out-");
    assert_contains(&locked, "Ended 2 sessions, 0 service tokens and 0 leased JWTs.");
    assert_contains(&locked, "Confirmed by every connected gate (1).");
    let listed = authority.cli_stdout("warrant list").await;
    assert_contains(&listed, "lost phone");
    assert_contains(&listed, "deny    subject=alice (also as an actor)");
    assert_eq!(
        authority.as_root("POST", "/tokens").json(json!({"sub": "alice"})).await.status,
        403
    );

    let unlocked = authority.cli_with_input("user unlock alice --wait", "").await;
    assert_eq!(unlocked.stderr, "");
    assert_contains(&unlocked.success(), "Unlocked subject `alice`.");
    for pair in &alice {
        assert_eq!(authority.outcome(&pair.access).await, REVOKED);
    }
    assert_eq!(authority.outcome(&session(&authority, "alice").await.access).await, OK);
    assert_eq!(authority.outcome(&bob.access).await, OK);
    authority.assert_cli_fails("user unlock alice", "no lock").await;
}

#[tokio::test]
async fn the_flags_narrow_a_logout_and_json_holds_the_counts() {
    let authority = Authority::start("").await;
    let log_in = async |tenant| {
        let login =
            json!({"sub": "u1", "claims": {"email": "alice@corp.example"}, "tenant": tenant});
        authority.log_in(login).await.access
    };
    let in_acme = log_in("acme").await;
    let elsewhere = log_in("other").await;
    let reply =
        authority.cli_json("user logout --email Alice@Corp.Example --tenant acme --wait").await;
    assert_eq!([&reply["sessions"], &reply["gates"]["confirmed"]], [1, 1]);
    assert_eq!(reply["tenant"], "acme");
    assert_eq!(authority.outcome(&in_acme).await, REVOKED);

    let outside = token_for("u1");
    authority.cli_stdout(&format!("user logout u1 --issuer {ISSUER}")).await;
    assert_eq!(authority.outcome(&outside).await, REVOKED);
    assert_eq!(authority.outcome(&elsewhere).await, OK);
}

#[tokio::test]
async fn a_name_that_holds_nothing_causes_one_warning() {
    let authority = Authority::start("").await;
    let alice = session(&authority, "alice").await;
    for line in ["user logout alcie", "user lock alcie", "user lock --email a@b.example --json"] {
        let output = authority.cli_with_input(line, "").await;
        assert_contains(&output.stderr, NOTHING_HELD);
        assert_eq!(output.stderr.lines().count(), 1, "{output:?}");
        assert_not_contains(&output.success(), "Ended");
    }
    assert_eq!(authority.outcome(&alice.access).await, OK);
}

#[tokio::test]
async fn a_logout_prints_the_warning_that_the_user_is_still_locked() {
    let authority = Authority::start("").await;
    authority.cli_stdout("user lock alice").await;
    assert_contains(&authority.cli_with_input("user logout alice", "").await.stderr, "locked");
}

#[tokio::test]
async fn a_user_has_exactly_one_name() {
    let authority = Authority::start("").await;
    authority.cli_with_input("user lock", "").await.assert_usage_error("--email");
    let both = authority.cli_with_input("user lock alice --email a@b.example", "").await;
    both.assert_usage_error("cannot be used with");
    authority.assert_cli_fails("user lock ''", "subject").await;
    authority.assert_cli_fails("user lock --email corp.example", "email").await;
    assert_eq!(api_warrants(&authority).await, [] as [Value; 0]);
}
