//! Sets up an authority at which one token can be turned into every other kind of token.

use super::{
    AUTHORITY, Authority, Fixture, ISSUER, Key, RequestBuilder, TokenPair, Value, exchanged, json,
    now, text,
};

const AREAS: &str =
    "area_mode: additive, entry_area: hall, areas: {hall: {to: [billing]}, billing: {to: [hall]}}";

/// The policy `worker`, which every login here gets.
const WORKER: &str = r#"
path "auth/token/create*" { capabilities = ["update"] }
path "jwt/creds/*" { capabilities = ["read"] }
"#;

/// An authority with two areas and two JWT logins: the mount `jwt` for the provider's tokens, and
/// the mount `own` for the authority's JWTs. Its JWT roles are `job`, and `robot`, which names a
/// subject. It derefs to the [`Authority`].
pub struct Derivations {
    authority: Authority,
    pub provider: Key,
}

impl Derivations {
    /// `keys` are further config keys under `authority`.
    pub async fn start(keys: &str) -> Self {
        Self::start_on(Fixture::new().await, keys).await
    }

    pub async fn start_on(fixture: Fixture, keys: &str) -> Self {
        let provider = Key::named("provider");
        let fixture = fixture.jwks_issuer(&[&provider]);
        let authority = Authority::init(fixture.authority(&format!("{AREAS}, {keys}"))).await;
        let own_keys = format!("{}/.well-known/jwks.json", authority.url());
        let role =
            json!({"user_claim": "sub", "bound_audiences": "orders", "token_policies": "worker"});
        for (path, body) in [
            ("sys/policy/worker", json!({"policy": WORKER})),
            ("jwt/roles/job", json!({"scopes": "job"})),
            ("jwt/roles/robot", json!({"subject": "robot"})),
            (
                "auth/jwt/config",
                json!({"jwt_validation_pubkeys": [provider.public], "bound_issuer": ISSUER}),
            ),
            ("auth/jwt/role/staff", role.clone()),
            ("sys/auth/own", json!({"type": "jwt"})),
            ("auth/own/config", json!({"jwks_url": own_keys, "bound_issuer": AUTHORITY})),
            ("auth/own/role/staff", role),
        ] {
            authority.write(&format!("/v1/{path}"), body).await;
        }
        Self { authority, provider }
    }

    /// Creates a service token with the policy `worker`. Its subject is `token-` and the name.
    pub async fn service(&self, name: &str) -> String {
        self.create_token(json!({"policies": ["worker"], "display_name": name})).await
    }

    pub fn jwt_login(&self, mount: &str, jwt: &str) -> RequestBuilder {
        let body = json!({"role": "staff", "jwt": jwt});
        self.api("POST", &format!("/v1/auth/{mount}/login")).json(body)
    }

    pub fn lease_jwt(&self, holder: &str, role: &str) -> RequestBuilder {
        self.api("GET", &format!("/v1/jwt/creds/{role}")).token(holder)
    }

    pub async fn leased_jwt(&self, holder: &str, role: &str) -> String {
        text(&self.lease_jwt(holder, role).await.success()["data"]["token"])
    }

    /// Sends a back-channel logout with these changes to the provider's usual claims.
    pub async fn provider_logout(&self, mut claims: Value) {
        claims["events"] = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
        claims["exp"] = json!(now() + 60);
        let token = self.provider.token_with_header(json!({"typ": "logout+jwt"}), claims);
        let request = self.api("POST", "/oauth/backchannel-logout");
        request.form(&[("logout_token", &token)]).await.success();
    }

    /// Makes one token of each kind from a provider's token, and names each kind. Every token comes
    /// before its source, so that a check of one token can't intercept a token that is checked
    /// later.
    pub async fn derive_each_kind(&self, outside: &str) -> Vec<(&'static str, String)> {
        let pair = TokenPair::from_json(&self.exchange(outside, &[]).await.success());
        let courier = self.service("courier").await;
        let login = client_token(self.jwt_login("jwt", outside)).await;
        let create = async |route: &str, kind: &str| {
            let request = self.api("POST", &format!("/v1/auth/token/{route}")).token(&login);
            client_token(request.json(json!({"type": kind}))).await
        };
        let robot = self.leased_jwt(&login, "robot").await;
        vec![
            ("login with a leased JWT", client_token(self.jwt_login("own", &robot)).await),
            ("leased JWT with the role's subject", robot),
            ("leased JWT", self.leased_jwt(&login, "job").await),
            ("child", create("create", "service").await),
            ("orphan", create("create-orphan", "service").await),
            ("batch", create("create", "batch").await),
            ("JWT login", login),
            ("login with an access token", client_token(self.jwt_login("own", &pair.access)).await),
            ("delegated", exchanged(self, &pair.access, &[("actor_token", &courier)]).await),
            ("area", exchanged(self, &pair.access, &[("area", "billing")]).await),
            ("access", pair.access),
        ]
    }
}

impl std::ops::Deref for Derivations {
    type Target = Authority;

    fn deref(&self) -> &Authority {
        &self.authority
    }
}

/// Sends a login or a token's creation, which must succeed, and returns the new token.
pub async fn client_token(request: RequestBuilder) -> String {
    text(&request.await.success()["auth"]["client_token"])
}
