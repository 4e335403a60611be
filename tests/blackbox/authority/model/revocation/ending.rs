//! The steps with which an operator or a provider ends a stolen token and all that came from it.

use super::start::{Origin, Owner, Start};
use super::token::{Form, Token};
use super::world::{TRAP, World, admits};
use crate::authority::model::replica::Replica;
use crate::support::{
    AUTHORITY, ISSUER, REVOKED, Reply, RequestBuilder, Value, claims_of, json, text, wait_until,
};

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ending {
    ByToken,
    ByTokenId,
    ByRevocationId,
    ByAccessor,
    Interception,
    Lock,
    LockByEmail,
    /// The user is unlocked before any token is tried.
    LockAndUnlock,
    UserLogout,
    ProviderEndsSession,
    ProviderEndsUser,
}

/// What the operator knows about a stolen token. The ids were noted while the token was live, as a
/// log would have them.
pub struct Incident {
    start: Start,
    owner: Owner,
    pub stolen: Token,
    token_id: Value,
    revocation_id: Option<String>,
    accessor: Value,
}

impl Ending {
    pub const ALL: [Self; 11] = [
        Self::ByToken,
        Self::ByTokenId,
        Self::ByRevocationId,
        Self::ByAccessor,
        Self::Interception,
        Self::Lock,
        Self::LockByEmail,
        Self::LockAndUnlock,
        Self::UserLogout,
        Self::ProviderEndsSession,
        Self::ProviderEndsUser,
    ];

    /// Whether this is a step for such a token. Only a revocation ends the logins that a token
    /// made.
    pub fn applies_to(self, start: Start) -> bool {
        let makes_no_logins = !start.origin.makes_logins();
        match self {
            Self::ByToken => true,
            Self::ByTokenId => start.origin != Origin::ProviderWithoutId,
            // Only a gate shows a revocation id, and no gate accepts a refresh token.
            Self::ByRevocationId => start.form.is_for_gates(),
            Self::ByAccessor => start.form == Form::Service,
            Self::Interception => makes_no_logins && start.form.is_for_gates(),
            Self::Lock | Self::LockAndUnlock | Self::UserLogout => makes_no_logins,
            Self::LockByEmail => makes_no_logins && start.origin.has_email(),
            Self::ProviderEndsSession | Self::ProviderEndsUser => {
                makes_no_logins && start.origin.is_provider()
            }
        }
    }

    /// Whether the step also ends the owner's other logins.
    pub fn ends_the_user(self) -> bool {
        match self {
            Self::ByToken
            | Self::ByTokenId
            | Self::ByRevocationId
            | Self::ByAccessor
            | Self::Interception => false,
            Self::Lock
            | Self::LockByEmail
            | Self::LockAndUnlock
            | Self::UserLogout
            | Self::ProviderEndsSession
            | Self::ProviderEndsUser => true,
        }
    }
}

impl Incident {
    pub async fn note(
        world: &World,
        ending: Ending,
        start: Start,
        owner: Owner,
        stolen: Token,
    ) -> Self {
        let token = json!({"token": stolen.secret});
        let token_id = match stolen.form {
            Form::Service | Form::Batch => {
                world.introspect(&world.replicas[0], &stolen.secret).await["jti"].take()
            }
            _ => claims_of(&stolen.secret)["jti"].take(),
        };
        let mut incident =
            Self { start, owner, stolen, token_id, revocation_id: None, accessor: Value::Null };
        if ending == Ending::ByRevocationId {
            let report = world.write("/v1/explain", token).await.to_string();
            incident.revocation_id =
                report.split('"').find(|word| word.starts_with("rid:")).map(String::from);
        } else if ending == Ending::ByAccessor {
            let mut found = world.write("/v1/auth/token/lookup", token).await;
            incident.accessor = found["data"]["accessor"].take();
        }
        incident
    }

    /// Takes the step, and returns when the replica has acknowledged it. Returns the step that was
    /// taken in the end, or the outcome of its refusal.
    pub async fn end(&self, world: &World, at: &Replica, ending: Ending) -> Result<Ending, String> {
        let operator = |path: &str, body: Value| at.api("POST", path).token(&world.root).json(body);
        let revoke = |mut body: Value| {
            if self.start.origin.makes_logins() {
                body["with_logins"] = json!(true);
            }
            operator("/v1/revocations", body)
        };
        let by_token = || revoke(json!({"token": self.stolen.secret}));
        // This is the earliest expiry that the runbook allows.
        let expires = self.stolen.rights.expires.max(world.now()) + 1;
        let user = json!({"subject": self.owner.subject});

        let reply = match ending {
            Ending::ByToken => by_token().await,
            Ending::ByTokenId => {
                let issuer = if self.stolen.form == Form::Outside { ISSUER } else { AUTHORITY };
                revoke(json!({"issuer": issuer, "token_id": self.token_id, "expires": expires}))
                    .await
            }
            Ending::ByRevocationId => {
                revoke(json!({"revocation_id": self.revocation_id, "expires": expires})).await
            }
            Ending::ByAccessor => {
                let has_ended = world.introspect(at, &self.stolen.secret).await["active"] == false;
                let reply = revoke(json!({"accessor": self.accessor})).await;
                // An accessor may end with its token, if the reply says so.
                if has_ended && reply.status >= 400 {
                    return acknowledged(by_token().await).map(|()| Ending::ByToken);
                }
                reply
            }
            Ending::Interception => {
                if self.intercept(world, at).await {
                    return Ok(ending);
                }
                return acknowledged(by_token().await).map(|()| Ending::ByToken);
            }
            Ending::Lock => operator("/v1/users/lock", user).await,
            Ending::LockByEmail => {
                operator("/v1/users/lock", json!({"email": self.owner.email.to_uppercase()})).await
            }
            Ending::LockAndUnlock => {
                acknowledged(operator("/v1/users/lock", user.clone()).await)?;
                operator("/v1/users/unlock", user).await
            }
            Ending::UserLogout => operator("/v1/users/logout", user).await,
            Ending::ProviderEndsSession => {
                self.signal(world, at, json!({"sub": null, "sid": self.owner.provider_session}))
                    .await
            }
            Ending::ProviderEndsUser => {
                self.signal(world, at, json!({"sub": self.owner.subject})).await
            }
        };
        acknowledged(reply).map(|()| ending)
    }

    /// Sends the stolen token into the trap, and waits until the gate has told the authority.
    /// Returns false if the token has ended already, because a gate catches only a live token.
    async fn intercept(&self, world: &World, at: &Replica) -> bool {
        let secret = &self.stolen.secret;
        // The authority first catches up with the other replica, and so does its gate.
        let is_active = world.introspect(at, secret).await["active"] == true;
        if (self.stolen.form.is_introspected() && !is_active) || !admits(at, secret).await {
            return false;
        }
        let before = Self::latest_interception(world, at).await;
        assert_eq!(
            RequestBuilder::new(at.gate, "GET", TRAP).token(secret).outcome().await,
            REVOKED
        );
        wait_until("the gate's report", async || {
            let latest = Self::latest_interception(world, at).await;
            latest.is_some() && latest != before
        })
        .await;
        true
    }

    /// Returns the revocation id of the latest token that the trap has caught.
    async fn latest_interception(world: &World, at: &Replica) -> Option<String> {
        let request = at.api("GET", "/v1/events?follow=false&tail=100").token(&world.root);
        let stream = request.await.text();
        let lines = stream.lines().rev().filter_map(|line| line.strip_prefix("data: "));
        let mut events = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
        let event =
            events.find(|event| event["event"] == "interception" && event["warrant"] == "trap");
        event.map(|event| text(&event["revocation_id"]))
    }

    /// Sends a back-channel logout. It has been under way for up to a minute, so the thief may have
    /// made tokens since the provider signed it.
    async fn signal(&self, world: &World, at: &Replica, mut claims: Value) -> Reply {
        claims["iat"] = json!(self.owner.logged_in_at.max(world.now() - 60));
        claims["exp"] = json!(world.now() + 60);
        claims["events"] = json!({LOGOUT_EVENT: {}});
        let token = world.provider.token_with_header(json!({"typ": "logout+jwt"}), claims);
        at.api("POST", "/oauth/backchannel-logout").form(&[("logout_token", &token)]).await
    }
}

pub fn acknowledged(reply: Reply) -> Result<(), String> {
    if (200..300).contains(&reply.status) { Ok(()) } else { Err(reply.outcome()) }
}
