//! Ends more tokens than one transaction does, while their holder goes on making tokens.

use std::cell::Cell;

use futures_util::future::join;
use futures_util::{StreamExt, stream};

use super::system::SystemUnderTest;
use crate::support::{Value, json, text};

/// This is more than a page of any of an ending's statements.
const TOKENS: usize = 1100;
const CLIENTS: usize = 64;

async fn try_create(system: &SystemUnderTest, creator: Option<&str>) -> Option<String> {
    let name = if creator.is_some() { "" } else { "thief" };
    let body = json!({"policies": ["minter"], "display_name": name});
    let reply = system.post(creator, "auth/token/create-orphan", body).await;
    (reply.status != 403).then(|| text(&reply.success()["auth"]["client_token"]))
}

/// Has one token make many orphans, and posts the request that `ending` makes from that token.
/// Meanwhile, each new token makes the next one. Returns the reply, and how many tokens there were.
async fn end_many(ending: impl FnOnce(&str) -> (&'static str, Value)) -> (Value, usize) {
    let system = SystemUnderTest::start().await;
    let top = try_create(&system, None).await.unwrap();
    let creations = stream::iter(0..TOKENS).map(|_| try_create(&system, Some(&top)));
    let mut tokens: Vec<_> =
        creations.buffer_unordered(CLIENTS).map(Option::unwrap).collect().await;
    assert!(system.admits(&tokens[0]).await);

    let (path, body) = ending(&top);
    let is_answered = Cell::new(false);
    let end = async {
        let reply = system.post(None, path, body).await.success();
        is_answered.set(true);
        reply
    };
    let race = async {
        while !is_answered.get()
            && let Some(next) = try_create(&system, tokens.last().map(String::as_str)).await
        {
            tokens.push(next);
        }
    };
    let (reply, ()) = join(end, race).await;

    for token in [&top, &tokens[0], tokens.last().unwrap()] {
        assert!(!system.admits(token).await);
    }
    assert_eq!(system.list("auth/token/accessors").await, [system.root_accessor.clone()].into());
    system.finish().await;
    (reply, tokens.len() + 1)
}

#[tokio::test]
async fn a_large_prefix_ends_whole() {
    let path = "sys/leases/revoke-prefix/auth/token/create-orphan";
    end_many(|_| (path, json!({}))).await;
}

#[tokio::test]
async fn the_many_orphans_of_a_stolen_token_end() {
    end_many(|top| ("revocations", json!({"token": top}))).await;
}

#[tokio::test]
async fn a_lock_ends_and_counts_all_of_a_users_many_tokens() {
    let lock = |_: &str| ("users/lock", json!({"subject": "token-thief"}));
    let (reply, count) = end_many(lock).await;
    assert_eq!(reply["tokens"], count);
}
