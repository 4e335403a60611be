//! Runs an authority with a gate in the same process, and calls the authority's API.

use std::net::SocketAddr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::gate::has_members;
use super::{Fixture, Gate, Relay, Reply, RequestBuilder};

pub const AUTHORITY: &str = "https://auth.example";
const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

/// A running authority and its root token. It derefs to the [`Gate`] in the same process.
pub struct Authority {
    pub gate: Gate,
    pub api: SocketAddr,
    pub root: String,
}

/// The tokens of a login session.
#[derive(Clone, Debug, PartialEq)]
pub struct TokenPair {
    pub access: String,
    pub refresh: String,
}

impl Fixture {
    /// Adds an `authority` section with these further keys.
    pub fn authority(self, keys: &str) -> Self {
        self.with(&Authority::section(keys))
    }
}

impl Authority {
    /// Returns an `authority` section with the audience `orders`, the default tenant `main` and
    /// these further keys.
    pub fn section(keys: &str) -> String {
        let usual = format!("issuer: '{AUTHORITY}', audience: orders, default_tenant: main");
        format!("authority: {{listen: '127.0.0.1:0', {usual}, {keys}}}")
    }

    /// Starts an authority on a default fixture, with these further keys under `authority`.
    pub async fn start(keys: &str) -> Self {
        Self::init(Fixture::new().await.authority(keys)).await
    }

    /// Initializes the store of a fixture that has an `authority` section, and serves that store.
    pub async fn init(fixture: Fixture) -> Self {
        let output = fixture.run(&["operator", "init", "--config", "bailiff.yaml", "--json"]).await;
        assert_eq!(output.code, Some(0), "{output:?}");
        let initialized: Value = serde_json::from_str(&output.stdout).unwrap();
        Self::serve(fixture, text(&initialized["root_token"])).await
    }

    /// Serves a store that is already initialized.
    pub async fn serve(fixture: Fixture, root: String) -> Self {
        let mut gate = fixture.start().await;
        let api = gate.listener("authority").await;
        gate.wait_until_ready().await;
        Self { gate, api, root }
    }

    /// Kills the process with SIGKILL, and starts it again on new ports.
    pub async fn restart(self) -> Self {
        Self::serve(self.gate.kill(), self.root).await
    }

    /// Starts a gate on `fixture` that follows this authority, and waits until the gate is ready.
    /// The gate's token is in the file `gate.token`.
    pub async fn start_follower(&self, fixture: Fixture) -> Gate {
        let token = self.create_token(json!({"policies": ["gate"]})).await;
        let follow = format!("follow: {{urls: ['{}'], token_file: gate.token}}", self.url());
        let follower = fixture.file("gate.token", token).with(&follow).start().await;
        follower.wait_until_ready().await;
        follower
    }

    /// Starts a gate that follows this authority through a relay, with these further keys under
    /// `follow`, and waits until the gate is ready.
    pub async fn start_relayed_follower(&self, keys: &str) -> (Gate, Relay) {
        let relay = Relay::to(self.api).await;
        let token = self.create_token(json!({"policies": ["gate"]})).await;
        let follow = format!(
            "follow: {{urls: ['{}'], token_file: gate.token, name: far, {keys}}}",
            relay.url
        );
        let fixture = Fixture::new().await.file("gate.token", token).with("log: {level: debug}");
        let follower = fixture.with(&follow).start().await;
        follower.wait_until_ready().await;
        (follower, relay)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.api)
    }

    /// Builds a request to the API that has no credentials.
    pub fn api(&self, method: &str, path: &str) -> RequestBuilder {
        RequestBuilder::new(self.api, method, path)
    }

    pub fn as_root(&self, method: &str, path: &str) -> RequestBuilder {
        self.api(method, path).token(&self.root)
    }

    /// Sends a `GET` with the root token. The request must succeed.
    pub async fn read(&self, path: &str) -> Value {
        self.as_root("GET", path).await.success()
    }

    /// Sends a `POST` with the root token. The request must succeed.
    pub async fn write(&self, path: &str, body: Value) -> Value {
        self.as_root("POST", path).json(body).await.success()
    }

    /// Creates a token from this body for `auth/token/create`.
    pub async fn create_token(&self, body: Value) -> String {
        text(&self.write("/v1/auth/token/create", body).await["auth"]["client_token"])
    }

    /// Writes a policy with these rules in HCL, and creates a service token that has the policy.
    pub async fn token_with_policy(&self, name: &str, rules: &str) -> String {
        self.write(&format!("/v1/sys/policies/acl/{name}"), json!({"policy": rules})).await;
        self.create_token(json!({"policies": [name], "display_name": name})).await
    }

    /// Opens a session from this body for `/tokens`.
    pub async fn log_in(&self, body: Value) -> TokenPair {
        TokenPair::from_json(&self.write("/tokens", body).await)
    }

    pub fn refresh(&self, token: &str) -> RequestBuilder {
        let body = json!({"tokenTransport": "body", "refreshToken": token});
        self.api("POST", "/authn/refresh").json(body)
    }

    /// Builds an RFC 8693 token exchange with these further parameters.
    pub fn exchange(&self, token: &str, parameters: &[(&str, &str)]) -> RequestBuilder {
        let usual = [
            ("grant_type", EXCHANGE),
            ("subject_token", token),
            ("subject_token_type", ACCESS_TOKEN),
        ];
        self.api("POST", "/oauth/token").form(&[&usual, parameters].concat())
    }

    /// Returns the events in the security log so far that have all of these members.
    pub async fn events(&self, wanted: Value) -> Vec<Value> {
        let stream = self.as_root("GET", "/v1/events?follow=false").await.text();

        let data = stream.lines().filter_map(|line| line.strip_prefix("data: "));
        let events = data.map(|event| serde_json::from_str(event).unwrap());
        events.filter(|event| has_members(event, &wanted)).collect()
    }
}

impl TokenPair {
    /// Reads a reply of `/tokens`, `/authn/refresh` or `/oauth/token`.
    #[track_caller]
    pub fn from_json(body: &Value) -> Self {
        let either = |one, other| text(body.get(one).unwrap_or(&body[other]));
        Self {
            access: either("accessToken", "access_token"),
            refresh: either("refreshToken", "refresh_token"),
        }
    }
}

impl RequestBuilder {
    pub fn json(self, body: Value) -> Self {
        self.header("content-type", "application/json").body(super::full(body.to_string()))
    }

    pub fn form(self, pairs: &[(&str, &str)]) -> Self {
        let body =
            url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        self.header("content-type", "application/x-www-form-urlencoded").body(super::full(body))
    }
}

impl Reply {
    /// Returns the JSON of a reply, whose status must be 2xx.
    #[track_caller]
    pub fn success(&self) -> Value {
        assert!((200..300).contains(&self.status), "{} {}", self.status, self.text());
        self.json()
    }
}

impl std::ops::Deref for Authority {
    type Target = Gate;

    fn deref(&self) -> &Gate {
        &self.gate
    }
}

impl std::ops::DerefMut for Authority {
    fn deref_mut(&mut self) -> &mut Gate {
        &mut self.gate
    }
}

/// Returns the text of a JSON value, which must be a string.
#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string")).into()
}

/// Returns a JWT's claims without verifying the JWT.
pub fn claims_of(jwt: &str) -> Value {
    part(jwt, 1)
}

pub fn header_of(jwt: &str) -> Value {
    part(jwt, 0)
}

fn part(jwt: &str, position: usize) -> Value {
    let bytes = URL_SAFE_NO_PAD.decode(jwt.split('.').nth(position).unwrap()).unwrap();
    serde_json::from_slice(&bytes).unwrap()
}
