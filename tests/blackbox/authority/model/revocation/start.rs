//! Every kind of token that a thief can start with, and how its rightful owner got that token.

use fastrand::Rng;

use super::operation::{Operation, secret_in};
use super::token::{Form, Rights, Session, Token};
use super::world::{OFFICE, World};
use crate::support::{claims_of, json};

/// The life of the owner's first token, in seconds. Most tokens that come from it live longer.
const FIRST_TTL: i64 = 1200;

/// Where the owner's first token comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Provider,
    /// The provider's token has no `jti`.
    ProviderWithoutId,
    /// The provider's token can log in with the policy `login-service`.
    FrontDesk,
    /// A login service opens a session with `POST /tokens`.
    Session,
    Userpass,
    AppRole,
    Operator,
    OperatorOrphanBatch,
    /// The operator creates a token with the policy `login-service`.
    LoginService,
}

/// The owner gets a first token from `origin`, and applies `steps`. The thief takes the newest
/// token of this `form`.
#[derive(Clone, Copy, Debug)]
pub struct Start {
    pub origin: Origin,
    pub steps: &'static [Operation],
    pub form: Form,
}

/// The person or the service whose token is stolen.
#[derive(Clone)]
pub struct Owner {
    pub subject: String,
    pub email: String,
    /// The `sid` at the provider.
    pub provider_session: String,
    /// When the owner got the first token, in Unix seconds.
    pub logged_in_at: i64,
}

pub const STARTS: &[Start] = &[
    start(Origin::Provider, &[], Form::Outside),
    start(Origin::ProviderWithoutId, &[], Form::Outside),
    start(Origin::Provider, &[Operation::Exchange], Form::Access),
    start(Origin::Provider, &[Operation::Exchange], Form::Refresh),
    start(Origin::Provider, &[Operation::Exchange, Operation::DelegateAsSubject], Form::Delegated),
    start(Origin::Provider, &[Operation::OutsideJwtLogin], Form::Service),
    start(Origin::Session, &[], Form::Access),
    start(Origin::Session, &[], Form::Refresh),
    start(Origin::Session, &[Operation::AreaByToken], Form::Access),
    start(Origin::Session, &[Operation::OwnJwtLogin], Form::Service),
    start(Origin::Userpass, &[], Form::Service),
    start(Origin::Userpass, &[Operation::LeaseJwtAsRobot], Form::Leased),
    start(Origin::AppRole, &[], Form::Service),
    start(Origin::Operator, &[], Form::Service),
    start(Origin::Operator, &[Operation::Orphan], Form::Service),
    start(Origin::Operator, &[Operation::Batch], Form::Batch),
    start(Origin::Operator, &[Operation::LeaseJwt], Form::Leased),
    start(Origin::OperatorOrphanBatch, &[], Form::Batch),
    start(Origin::LoginService, &[], Form::Service),
    start(Origin::LoginService, &[Operation::Batch], Form::Batch),
    start(Origin::FrontDesk, &[], Form::Outside),
];

const fn start(origin: Origin, steps: &'static [Operation], form: Form) -> Start {
    Start { origin, steps, form }
}

impl Origin {
    pub fn makes_logins(self) -> bool {
        matches!(self, Self::FrontDesk | Self::LoginService)
    }

    pub fn is_provider(self) -> bool {
        matches!(self, Self::Provider | Self::ProviderWithoutId | Self::FrontDesk)
    }

    pub fn has_email(self) -> bool {
        self.is_provider() || self == Self::Session
    }

    /// Issues the first tokens of the user `name`. Half of the time, they are bound to a network.
    pub async fn issue(self, world: &World, name: &str, rng: &mut Rng) -> (Owner, Vec<Token>) {
        let mut owner = Owner {
            subject: name.into(),
            email: format!("{name}@shop.example"),
            provider_session: format!("{:016x}", rng.u64(..)),
            logged_in_at: world.now(),
        };
        let networks: &[&str] = if rng.bool() { &[OFFICE] } else { &[] };
        let login = json!({
            "token_policies": ["worker"], "token_ttl": FIRST_TTL, "token_bound_cidrs": networks,
        });
        let post = |path: &str| world.replicas[0].api("POST", path);
        let (form, reply) = match self {
            Self::Provider | Self::ProviderWithoutId | Self::FrontDesk => {
                let token = self.provider_token(world, &owner, networks);
                return (owner, vec![token]);
            }
            Self::Session => {
                let tokens = open_session(world, name, &owner.email, networks).await;
                return (owner, tokens);
            }
            Self::Userpass => {
                let mut user = login;
                user["password"] = json!("a long password");
                world.write(&format!("/v1/auth/userpass/users/{name}"), user).await;
                let request = post(&format!("/v1/auth/userpass/login/{name}"));
                (Form::Service, request.json(json!({"password": "a long password"})).await)
            }
            Self::AppRole => {
                let role = format!("/v1/auth/approle/role/{name}");
                world.write(&role, login).await;
                world.write(&format!("{role}/role-id"), json!({"role_id": name})).await;
                let secret = world.write(&format!("{role}/secret-id"), json!({})).await;
                let body = json!({"role_id": name, "secret_id": secret["data"]["secret_id"]});
                (Form::Service, post("/v1/auth/approle/login").json(body).await)
            }
            Self::Operator | Self::OperatorOrphanBatch | Self::LoginService => {
                owner.subject = format!("token-{name}");
                let mut body =
                    json!({"display_name": name, "policies": ["worker"], "ttl": FIRST_TTL});
                let mut form = Form::Service;
                let mut route = if networks.is_empty() { "create" } else { "create/office" };
                if self == Self::LoginService {
                    body["policies"] = json!(["worker", "login-service"]);
                } else if self == Self::OperatorOrphanBatch {
                    body["type"] = json!("batch");
                    form = Form::Batch;
                    route = "create-orphan";
                }
                (form, post(&format!("/v1/auth/token/{route}")).token(&world.root).json(body).await)
            }
        };
        reply.success();
        let secret = secret_in(&reply, form);
        let rights = Rights::from_claims(&world.introspect(&world.replicas[0], &secret).await);
        (owner, vec![Token { form, secret, rights, session: None }])
    }

    fn provider_token(self, world: &World, owner: &Owner, networks: &[&str]) -> Token {
        let mut claims = json!({
            "sub": owner.subject, "email": owner.email, "sid": owner.provider_session,
            "tenant": "acme", "scope": "read write",
            "iat": world.now(), "exp": world.now() + FIRST_TTL,
            "bound_cidrs": (!networks.is_empty()).then_some(networks),
            "desk": (self == Self::FrontDesk).then_some("front"),
        });
        if self == Self::ProviderWithoutId {
            claims["jti"] = json!(null);
        }
        let secret = world.provider.token(claims);
        let rights = Rights::from_claims(&claims_of(&secret));
        Token { form: Form::Outside, secret, rights, session: None }
    }
}

/// Opens a session as the operator, and returns the access token and the refresh token.
pub async fn open_session(world: &World, name: &str, email: &str, networks: &[&str]) -> Vec<Token> {
    let body = json!({
        "sub": name, "scope": "read write", "claims": {"email": email}, "bound_cidrs": networks,
    });
    let reply = world.replicas[0].api("POST", "/tokens").token(&world.root).json(body).await;
    reply.success();
    let first = Rights::from_claims(&claims_of(&secret_in(&reply, Form::Access)));
    let session = Session { entry_expires: first.expires, rights: first, is_customers: false };
    let token = |form| {
        let secret = secret_in(&reply, form);
        let rights = Rights::from_claims(&claims_of(&secret));
        Token { form, secret, rights, session: Some(session.clone()) }
    };
    vec![token(Form::Access), token(Form::Refresh)]
}
