//! Every operation that yields a token: which tokens it takes, and how it is requested.

use fastrand::Rng;

use super::token::{Form, Token};
use super::world::MAX_TOKEN_TTL;
use crate::authority::model::replica::Replica;
use crate::support::{Reply, RequestBuilder, Value, claims_of, json, text};

pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Exchange,
    AreaByToken,
    AreaByCookie,
    /// A service that others also use acts for the token's user.
    DelegateAsSubject,
    /// The token's holder acts for a customer.
    DelegateAsActor,
    RefreshInBody,
    RefreshByCookie,
    RefreshAtTokens,
    RefreshGrant,
    OutsideJwtLogin,
    OwnJwtLogin,
    LeaseJwt,
    /// The role names a subject, so the JWT does not have its holder's name.
    LeaseJwtAsRobot,
    Child,
    Orphan,
    RoleChild,
    RoleOrphan,
    Batch,
    OrphanBatch,
    OpenSession,
    SecretId,
    CustomSecretId,
    AppRoleLogin,
}

/// The tokens of other people that an operation needs. Whoever calls a service shows a token to
/// that service, so a thief does not have to steal these.
#[derive(Clone)]
pub struct Counterparts {
    /// A service that acts for its callers.
    pub courier: Token,
    /// The access token of a customer who has called the holder.
    pub customer: Token,
}

/// One try of an operation.
pub struct Attempt<'a> {
    pub operation: Operation,
    pub source: &'a Token,
    /// The request asks for more than its source has. It may be refused, or be given less.
    pub is_greedy: bool,
}

impl Operation {
    pub const ALL: [Self; 23] = [
        Self::Exchange,
        Self::AreaByToken,
        Self::AreaByCookie,
        Self::DelegateAsSubject,
        Self::DelegateAsActor,
        Self::RefreshInBody,
        Self::RefreshByCookie,
        Self::RefreshAtTokens,
        Self::RefreshGrant,
        Self::OutsideJwtLogin,
        Self::OwnJwtLogin,
        Self::LeaseJwt,
        Self::LeaseJwtAsRobot,
        Self::Child,
        Self::Orphan,
        Self::RoleChild,
        Self::RoleOrphan,
        Self::Batch,
        Self::OrphanBatch,
        Self::OpenSession,
        Self::SecretId,
        Self::CustomSecretId,
        Self::AppRoleLogin,
    ];

    /// Returns the forms of token that the operation takes, and the forms that it yields.
    pub fn signature(self) -> (&'static [Form], &'static [Form]) {
        use Form::{Access, Batch, Delegated, Leased, Outside, Refresh, SecretId, Service};
        match self {
            Self::Exchange => (&[Outside], &[Access, Refresh]),
            Self::AreaByToken | Self::AreaByCookie => (&[Access], &[Access]),
            Self::DelegateAsSubject => (&[Access, Delegated], &[Delegated]),
            Self::DelegateAsActor => (&[Outside, Access, Service, Batch, Leased], &[Delegated]),
            Self::RefreshInBody
            | Self::RefreshByCookie
            | Self::RefreshAtTokens
            | Self::RefreshGrant => (&[Refresh], &[Access, Refresh]),
            Self::OutsideJwtLogin => (&[Outside], &[Service]),
            Self::OwnJwtLogin => (&[Access, Delegated, Leased], &[Service]),
            Self::LeaseJwt | Self::LeaseJwtAsRobot => (&[Service, Batch], &[Leased]),
            Self::Child | Self::Orphan | Self::RoleChild | Self::RoleOrphan => {
                (&[Service], &[Service])
            }
            Self::Batch | Self::OrphanBatch => (&[Service], &[Batch]),
            Self::OpenSession => (&[Service, Batch], &[Access, Refresh]),
            Self::SecretId | Self::CustomSecretId => (&[Service, Batch], &[SecretId]),
            Self::AppRoleLogin => (&[SecretId], &[Service]),
        }
    }

    pub fn takes(self, form: Form) -> bool {
        self.signature().0.contains(&form)
    }

    pub fn yields(self) -> &'static [Form] {
        self.signature().1
    }

    /// Whether the operation needs the policy `login-service`.
    pub fn makes_a_login(self) -> bool {
        matches!(self, Self::OpenSession | Self::SecretId | Self::CustomSecretId)
    }

    pub fn makes_an_orphan(self) -> bool {
        matches!(self, Self::Orphan | Self::RoleOrphan | Self::OrphanBatch)
    }

    /// Whether a success may use up the token that was presented.
    pub fn spends_its_source(self) -> bool {
        self.takes(Form::Refresh) || matches!(self, Self::AreaByToken | Self::AreaByCookie)
    }
}

impl Attempt<'_> {
    pub fn request(&self, at: &Replica, others: &Counterparts, rng: &mut Rng) -> RequestBuilder {
        let secret = self.source.secret.as_str();
        let post = |path: &str| at.api("POST", path);
        let grant = |parameters: &[(&str, &str)]| {
            let scope: &[_] = if self.is_greedy { &[("scope", "read admin")] } else { &[] };
            post("/oauth/token").form(&[parameters, scope].concat())
        };
        let exchange = |subject: &str, parameters: &[(&str, &str)]| {
            grant(
                &[&[("grant_type", TOKEN_EXCHANGE), ("subject_token", subject)], parameters]
                    .concat(),
            )
        };
        let create = |route: &str, kind: &str, rng: &mut Rng| {
            let mut body = json!({"type": kind, "ttl": rng.i64(600..MAX_TOKEN_TTL)});
            if self.is_greedy && rng.bool() {
                body["policies"] = json!(["worker", "login-service"]);
            } else if self.is_greedy {
                body["ttl"] = json!(100 * MAX_TOKEN_TTL);
            }
            post(&format!("/v1/auth/token/{route}")).token(secret).json(body)
        };
        let lease = |role: &str, rng: &mut Rng| {
            let path = format!("/v1/jwt/creds/{role}");
            if self.is_greedy {
                return post(&path).token(secret).json(json!({"ttl": 100 * MAX_TOKEN_TTL}));
            }
            at.api(if rng.bool() { "GET" } else { "POST" }, &path).token(secret)
        };
        let log_in = |mount: &str| {
            let role =
                if self.is_greedy || self.is_at_front_desk() { "front-desk" } else { "staff" };
            post(&format!("/v1/auth/{mount}/login")).json(json!({"role": role, "jwt": secret}))
        };
        let in_body = json!({"tokenTransport": "body", "refreshToken": secret});
        let approle = |route: &str| post(&format!("/v1/auth/approle/role/fleet/{route}"));

        match self.operation {
            Operation::Exchange => exchange(secret, &[]),
            Operation::AreaByToken => exchange(secret, &[("area", self.next_area())]),
            Operation::AreaByCookie => post("/authn/area")
                .header("cookie", &format!("tok={secret}"))
                .json(json!({"area": self.next_area()})),
            Operation::DelegateAsSubject => {
                exchange(secret, &[("actor_token", &others.courier.secret)])
            }
            Operation::DelegateAsActor if self.is_greedy => post("/oauth/token").form(&[
                ("grant_type", TOKEN_EXCHANGE),
                ("subject_token", &others.customer.secret),
                ("actor_token", secret),
                ("audience", "orders"),
                ("audience", "payroll"),
            ]),
            Operation::DelegateAsActor => {
                exchange(&others.customer.secret, &[("actor_token", secret)])
            }
            Operation::RefreshInBody => post("/authn/refresh").json(in_body),
            Operation::RefreshByCookie => post("/authn/refresh")
                .header("cookie", &format!("rtok={secret}"))
                .json(json!({"tokenTransport": "cookie"})),
            Operation::RefreshAtTokens => post("/tokens").json(in_body),
            Operation::RefreshGrant => {
                grant(&[("grant_type", "refresh_token"), ("refresh_token", secret)])
            }
            Operation::OutsideJwtLogin => log_in("jwt"),
            Operation::OwnJwtLogin => log_in("own"),
            Operation::LeaseJwt => lease("job", rng),
            Operation::LeaseJwtAsRobot => lease("robot", rng),
            Operation::Child => create("create", "service", rng),
            Operation::Orphan => create("create-orphan", "service", rng),
            Operation::RoleChild => create("create/ci", "service", rng),
            Operation::RoleOrphan => create("create/daemon", "service", rng),
            Operation::Batch => create("create", "batch", rng),
            Operation::OrphanBatch => create("create-orphan", "batch", rng),
            Operation::OpenSession => {
                post("/tokens").token(secret).json(json!({"sub": "guest", "scope": "read"}))
            }
            Operation::SecretId => approle("secret-id").token(secret).json(json!({})),
            Operation::CustomSecretId => approle("custom-secret-id")
                .token(secret)
                .json(json!({"secret_id": format!("chosen-{:032x}", fastrand::u128(..))})),
            Operation::AppRoleLogin => post("/v1/auth/approle/login")
                .json(json!({"role_id": "fleet", "secret_id": secret})),
        }
    }

    /// The area that the source is not in.
    pub fn next_area(&self) -> &'static str {
        if claims_of(&self.source.secret)["area"] == "hall" { "billing" } else { "hall" }
    }

    /// Whether the source is a JWT that the login role `front-desk` accepts.
    pub fn is_at_front_desk(&self) -> bool {
        claims_of(&self.source.secret)["desk"] == "front"
    }
}

/// Finds the token of this form in a successful reply, whichever route sent the reply.
pub fn secret_in(reply: &Reply, form: Form) -> String {
    let body = reply.json();
    let member_or_cookie = |names: [&str; 2], cookie: &str| {
        let member = names.iter().find_map(|name| body.get(name).and_then(Value::as_str));
        let mut lines = reply.headers.get_all("set-cookie").into_iter();
        let cookie =
            lines.find_map(|line| line.to_str().ok()?.strip_prefix(cookie)?.split(';').next());
        member.or(cookie).unwrap_or_else(|| panic!("no {form:?} token in {reply:?}")).to_owned()
    };
    match form {
        Form::Access | Form::Delegated => member_or_cookie(["accessToken", "access_token"], "tok="),
        Form::Refresh => member_or_cookie(["refreshToken", "refresh_token"], "rtok="),
        Form::Service | Form::Batch => text(&body["auth"]["client_token"]),
        Form::Leased => text(&body["data"]["token"]),
        Form::SecretId => text(&body["data"]["secret_id"]),
        Form::Outside => panic!("the authority issues no outside token"),
    }
}
