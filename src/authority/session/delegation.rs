//! The token exchange (RFC 8693) by which a service gets an access token to act for a user.
//!
//! Invariants:
//! - The new token is signed under the user's session, and is recorded as derived from both the
//!   user's token and the actor's. So it ends with any of the three.
//! - Only a token that an operator gives out can choose an audience. Only a token that no user can
//!   get by logging in extends the expiry.

use serde_json::{Value, json};

use super::claims::narrow_scopes;
use super::exchange::check_subject_token;
use super::sign::{AccessGrant, sign_access};
use super::{Session, SignedJwt};
use crate::authority::crypto::signing_keys::SigningKeys;
use crate::authority::error::require;
use crate::authority::lineage::{self, Derivation, Grants, Kind, Lifetime, NewToken, Source};
use crate::authority::login::mounts;
use crate::authority::token::Caller;
use crate::authority::{Authority, Error, Result, TxContext};
use crate::jwt::Verified;
use crate::policy::claim::Claim;
use crate::policy::denial::Denial;
use crate::policy::identity::Identity;
use crate::store::{LeaseKind, LeaseRow};

/// How many services may have passed a user's token along.
pub const MAX_ACTORS: usize = 8;

/// A service that asks to act for a user.
pub struct Actor {
    token: Source,
    subject: String,
    /// The outside issuer or the login mount that chose `subject`. This is set where the same
    /// subject could mean somebody else at the authority.
    issuer: Option<String>,
    /// The tenant in which `subject` is a name, if the actor's token could be a user's.
    tenant: Option<String>,
    /// The actor's token is of a kind that an operator gives out, and that not every user can get.
    pub is_service: bool,
    /// The actor could be a person, and so the same user that it asks to act for.
    may_be_user: bool,
}

/// Returns an access token with which `actor` acts for the user of `token`.
///
/// The new token has the same session, area and stay, and no more scopes. With an empty `audience`,
/// it keeps the audience of `token`.
pub fn delegate(
    ctx: &mut TxContext<'_, '_>,
    authority: &Authority,
    token: &Verified,
    actor: &Actor,
    requested_scopes: Option<&[String]>,
    audience: Vec<String>,
) -> Result<SignedJwt> {
    let (source, mut session) = check_subject_token(ctx, authority, token)?;
    let identity = token.identity();
    check_actor(authority, &session, identity, actor, &audience)?;
    let act = actor.act_claim(identity.claims.get("act"))?;

    let areas = &ctx.rules.areas;
    let area_name = identity.area.as_deref().map(String::from);
    let area = area_name.as_ref().and_then(|name| areas.areas.get(name));
    // The area's conditions are checked again, or a fresh expiry could outlast its `auth_within`.
    if let Some(area) = area
        && area_name != areas.entry
    {
        area.check_entry(&identity.claims, ctx.now).map_err(Error::invalid)?;
    }
    let ttl =
        area.and_then(|area| area.ttl).unwrap_or(super::profile_of(ctx, &session)?.access_ttl);
    let grants = Grants {
        audience: (!audience.is_empty()).then_some(audience),
        lifetime: if actor.may_be_user { Lifetime::OfSource } else { Lifetime::Configured },
        ..Grants::default()
    };

    let kind = Kind::Delegation { actor: &actor.token };
    lineage::derive(ctx, authority, Derivation { kind, source: &source, grants }, |ctx, terms| {
        let grant = AccessGrant {
            scopes: narrow_scopes(terms.scopes.clone(), requested_scopes)?,
            expires_at: terms.expiry_after(ctx.now, ttl),
            area: area_name,
            audience: terms.audience.clone(),
            act: Some(act),
            first_token: None,
        };
        let keys = SigningKeys::load(ctx)?;
        let access = sign_access(ctx, authority, &keys, &mut session, grant)?;
        session.save(ctx)?;
        let mut details = session.event_details();
        details["to"] = json!(actor.subject);
        ctx.event("delegation", details)?;
        Ok((access.signed, NewToken::jwt(access.identity, None)))
    })
}

/// Refuses an actor that may not act for `user`, or may not choose `audience`.
fn check_actor(
    authority: &Authority,
    session: &Session,
    user: &Identity,
    actor: &Actor,
    audience: &[String],
) -> Result<()> {
    // Without these two rules, any user could extend their own token, or aim it at another service.
    let is_own_actor = actor.may_be_user && actor.subject == session.data.subject;
    let may_have_audience = actor.is_service || audience.is_empty();
    require(
        !is_own_actor && may_have_audience,
        "a user can't be their own actor, and only a service's token can choose an audience",
    )?;
    if let Some(may_act) = user.claims.get("may_act") {
        require(
            actor.is_named_by(may_act, &authority.startup.issuer, session.row.origin.as_deref()),
            "the token's `may_act` names another actor",
        )?;
    }
    Ok(())
}

/// Returns the login method that a lease descends from, if a person could log in by that method.
fn personal_login(ctx: &mut TxContext<'_, '_>, lease: &LeaseRow) -> Result<Option<String>> {
    let Some(path) = &lease.origin else { return Ok(None) };
    let method = mounts::find(ctx, path)?.map(|mount| mount.kind);
    Ok(method.filter(|method| method != "approle"))
}

impl Actor {
    /// Checks the actor's service token or batch token.
    pub fn of_caller(
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        caller: &Caller,
    ) -> Result<Self> {
        let token = &caller.token;
        if token.is_system_token() {
            return Err(Error::denied("a gate's or a recovery token acts for nobody"));
        }
        let login_method = personal_login(ctx, &token.row)?;
        let mut actor = Self {
            token: Source::caller(ctx, authority, caller)?,
            subject: token.subject().into(),
            issuer: None,
            tenant: None,
            is_service: true,
            may_be_user: login_method.is_some(),
        };
        // In a JWT login a provider chooses the name, so the name alone does not identify the
        // actor.
        if login_method.as_deref() == Some("jwt") {
            actor.issuer = token.row.origin.clone();
            actor.tenant = token.data.tenant.clone();
        }
        Ok(actor)
    }

    /// Checks the actor's JWT.
    pub fn of_jwt(
        ctx: &mut TxContext<'_, '_>,
        authority: &Authority,
        jwt: &Verified,
    ) -> Result<Self> {
        let token = Source::jwt(ctx, authority, jwt)?;
        let identity = jwt.identity();
        let subject = identity
            .subject
            .as_deref()
            .ok_or(Denial::invalid("the actor's token has no subject"))?;
        // Only an operator's role gives out a leased JWT, but anyone with an account has a session.
        let leased = token.lease().filter(|lease| lease.kind == LeaseKind::Secret);
        let may_be_user = match leased {
            // A role without a subject of its own only repeats who the holder is.
            Some(lease) if lease.subject.as_deref() == Some(subject) => {
                personal_login(ctx, lease)?.is_some()
            }
            Some(_) => false,
            None => true,
        };
        let is_service = leased.is_some();
        let is_own = identity.issuer == authority.startup.issuer;
        Ok(Self {
            token,
            subject: subject.into(),
            issuer: (!is_own).then(|| identity.issuer.to_string()),
            tenant: if is_service {
                None
            } else {
                identity.tenants.first().map(ToString::to_string)
            },
            is_service,
            may_be_user,
        })
    }

    /// Builds the `act` claim (RFC 8693, section 4.1), with the earlier actors nested inside it.
    fn act_claim(&self, earlier: Option<&Claim>) -> Result<Value> {
        let earlier_actors = std::iter::successors(earlier, |act| act.object()?.get("act")).count();
        if earlier_actors >= MAX_ACTORS {
            return Err(Error::invalid(format!(
                "the token has passed through {MAX_ACTORS} services already"
            )));
        }
        let mut act = json!({"sub": self.subject});
        if let Some(issuer) = &self.issuer {
            act["iss"] = json!(issuer);
        }
        if let Some(tenant) = &self.tenant {
            act["tenant"] = json!(tenant);
        }
        if let Some(earlier) = earlier {
            act["act"] = earlier.to_json();
        }
        Ok(act)
    }

    /// Whether a `may_act` claim (RFC 8693, section 4.4) names this actor. A claim without `iss`
    /// means a subject of the authority, or of `origin`, the issuer that the session came from.
    fn is_named_by(&self, may_act: &Claim, own_issuer: &str, origin: Option<&str>) -> bool {
        let Some(may_act) = may_act.object() else { return false };
        let lists = |claim: &Claim, name: &str| claim.values().any(|listed| listed == name);
        let issuer = self.issuer.as_deref();
        let subject_matches = may_act.get("sub").is_some_and(|claim| lists(claim, &self.subject));
        let issuer_matches = match may_act.get("iss") {
            Some(claim) => lists(claim, issuer.unwrap_or(own_issuer)),
            None => issuer.is_none() || issuer == origin,
        };
        let tenant_matches = match may_act.get("tenant") {
            Some(claim) => self.tenant.as_deref().is_some_and(|tenant| lists(claim, tenant)),
            None => true,
        };
        subject_matches && issuer_matches && tenant_matches
    }
}
