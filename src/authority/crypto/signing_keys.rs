//! Makes, stores and rotates the keys that sign the authority's JWTs.
//!
//! The next key is published but does not sign yet, the primary key signs, and the secondary key
//! only verifies. These invariants hold:
//!
//! - A key is published one rotation before it signs, unless it is the first key, the old keys
//!   are dropped, or the algorithm has changed.
//! - A change of the keys is logged for the gates in the transaction that stores it.
//! - Private keys are only in this module's entry of the store. Gates get public keys only.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, Ed25519KeyPair, RsaKeyPair};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, EncodingKey, Header};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use x509_cert::der::{AnyRef, Decode};

use super::keyring::random_text;
use crate::api_types::Timestamp;
use crate::api_types::feed::{Change, Trust, TrustedKey};
use crate::api_types::keys::{Key, KeyStatus, RetiredKey};
use crate::authority::{Error, Result, TxContext, entries};
use crate::config::authority::AuthorityStartup;
use crate::feed::TRUST;
use crate::jwt::Purpose;
use crate::policy::time::{Time, as_micros};
use crate::store::Namespace;

const ENTRY: &str = "signing-keys";
const KEY_ID_LENGTH: usize = 16;

/// What a rotation does with the keys that exist.
#[derive(Clone, Copy, PartialEq)]
pub enum OldKeys {
    /// The next key becomes the primary key, and the primary key verifies for a while longer.
    Keep,
    /// Every key stops at once, after a leak. That includes the next key, which was in the same
    /// store.
    Drop,
}

#[derive(Serialize, Deserialize)]
pub struct SigningKeys {
    next: SigningKey,
    primary: SigningKey,
    /// Only the public half of this key is kept.
    secondary: Option<TrustedKey>,
    #[serde(with = "as_micros")]
    rotated_at: Time,
    /// When the secondary key began to sign, in Unix microseconds, if that is known.
    secondary_since: Option<i64>,
}

#[derive(Serialize, Deserialize)]
struct SigningKey {
    algorithm: Algorithm,
    /// The DER that jsonwebtoken takes, in hex. It is PKCS #1 for RSA, and otherwise PKCS #8.
    private: String,
    jwk: Value,
}

/// The part of a [`Trust`] that comes from a replica's config.
#[derive(Deserialize, PartialEq)]
struct Names {
    issuer: String,
    audiences: Vec<String>,
}

/// Makes keys if there are none, and tells the gates this replica's issuer and audiences.
pub fn publish(ctx: &mut TxContext<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
    let Some(keys) = entries::get::<SigningKeys>(ctx, Namespace::Core, ENTRY)? else {
        return SigningKeys::generate(ctx)?.save(ctx, Names::own(startup));
    };
    keys.announce(ctx, Names::own(startup))?;
    rotate_if_due(ctx, startup)?;
    adopt_algorithm(ctx, startup)
}

/// Replaces the next key, unless that key has this replica's algorithm.
pub fn adopt_algorithm(ctx: &mut TxContext<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
    let keys = SigningKeys::load(ctx)?;
    if keys.has_own_algorithm(ctx) {
        return Ok(());
    }
    ctx.tx.writing()?;
    let next = SigningKey::generate(ctx.rules.keys.algorithm)?;
    let names = Names::published(ctx, startup)?;
    SigningKeys { next, ..keys }.save(ctx, names)
}

/// Whether the store has the algorithm, the issuer and the audiences of this replica.
pub fn follow_own_settings(
    ctx: &mut TxContext<'_, '_>,
    startup: &AuthorityStartup,
) -> Result<bool> {
    Ok(SigningKeys::load(ctx)?.has_own_algorithm(ctx)
        && Names::published(ctx, startup)? == Names::own(startup))
}

pub fn rotate_if_due(ctx: &mut TxContext<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
    if SigningKeys::load(ctx)?.is_due(ctx) { rotate(ctx, startup, OldKeys::Keep) } else { Ok(()) }
}

/// A rotation leaves the issuer and the audiences as they are, whichever replica does it.
pub fn rotate(
    ctx: &mut TxContext<'_, '_>,
    startup: &AuthorityStartup,
    old_keys: OldKeys,
) -> Result<()> {
    ctx.tx.writing()?;
    let old = SigningKeys::load(ctx)?;
    let schedule = ctx.rules.keys;
    // A leased JWT can outlast the grace period, and must verify for as long as it lasts.
    let leased_until = ctx.tx.secrets_signed_until()?.unwrap_or(Time::MIN);
    let keys = match old_keys {
        OldKeys::Drop => SigningKeys::generate(ctx)?,
        OldKeys::Keep => SigningKeys {
            next: SigningKey::generate(schedule.algorithm)?,
            primary: old.next,
            secondary: Some(TrustedKey {
                jwk: old.primary.jwk,
                until: Some(ctx.now.plus(schedule.grace).max(leased_until).micros()),
            }),
            rotated_at: ctx.now,
            secondary_since: Some(old.rotated_at.micros()),
        },
    };
    let drop_old = old_keys == OldKeys::Drop;
    ctx.event("keys_rotated", json!({"primary": keys.primary.jwk["kid"], "drop_old": drop_old}))?;
    let names = Names::published(ctx, startup)?;
    keys.save(ctx, names)
}

impl Names {
    fn own(startup: &AuthorityStartup) -> Self {
        Self { issuer: startup.issuer.clone(), audiences: startup.audiences.clone() }
    }

    /// Returns what the gates were last told, or this replica's names if they were told nothing.
    fn published(ctx: &mut TxContext<'_, '_>, startup: &AuthorityStartup) -> Result<Self> {
        match ctx.tx.entry(Namespace::Published, TRUST, ctx.now)? {
            Some(trust) => serde_json::from_str(&trust).map_err(Error::broken),
            None => Ok(Self::own(startup)),
        }
    }
}

impl SigningKeys {
    pub fn load(ctx: &mut TxContext<'_, '_>) -> Result<Self> {
        entries::get(ctx, Namespace::Core, ENTRY)?
            .ok_or_else(|| Error::broken("the store has no signing keys"))
    }

    pub fn sign(&self, purpose: Purpose, claims: &impl Serialize) -> Result<String> {
        let SigningKey { algorithm, private, jwk } = &self.primary;
        let header = Header {
            typ: Some(purpose.media_type().into()),
            kid: jwk["kid"].as_str().map(String::from),
            ..Header::new(*algorithm)
        };
        let key = encoding_key(*algorithm, &hex::decode(private).map_err(Error::broken)?);
        jsonwebtoken::encode(&header, claims, &key).map_err(Error::broken)
    }

    pub fn primary_id(&self) -> Option<&str> {
        self.primary.jwk["kid"].as_str()
    }

    /// Whether a JWT still verifies. If the id of its key is not known, the time of signing tells.
    pub fn verifies(&self, key_id: Option<&str>, signed_at: Time, now: Time) -> bool {
        let has = |id: &Value| self.public(now).iter().any(|jwk| jwk["kid"] == *id);
        match (key_id, &self.secondary) {
            (Some(id), _) => has(&id.into()),
            (None, _) if signed_at >= self.rotated_at => true,
            (None, Some(secondary)) => {
                has(&secondary.jwk["kid"]) && Some(signed_at.micros()) >= self.secondary_since
            }
            (None, None) => false,
        }
    }

    /// The public keys that verify at this time. The primary key is first.
    pub fn public(&self, now: Time) -> Vec<&Value> {
        let mut keys = vec![&self.primary.jwk, &self.next.jwk];
        if let Some(secondary) = &self.secondary
            && secondary.until.is_none_or(|until| now.micros() < until)
        {
            keys.push(&secondary.jwk);
        }
        keys
    }

    pub fn status(&self, ctx: &TxContext<'_, '_>) -> KeyStatus {
        let secondary = self.secondary.as_ref().map(|secondary| {
            let Key { kid, alg } = describe(&secondary.jwk);
            let until = secondary.until.map(|until| Time::from_micros(until).into());
            RetiredKey { kid, alg, until }
        });
        KeyStatus {
            primary: describe(&self.primary.jwk),
            next: describe(&self.next.jwk),
            secondary,
            rotated_at: self.rotated_at.into(),
            next_rotation: self.next_rotation(ctx).map(Timestamp::from),
        }
    }

    fn generate(ctx: &TxContext<'_, '_>) -> Result<Self> {
        let algorithm = ctx.rules.keys.algorithm;
        Ok(Self {
            next: SigningKey::generate(algorithm)?,
            primary: SigningKey::generate(algorithm)?,
            secondary: None,
            secondary_since: None,
            rotated_at: ctx.now,
        })
    }

    fn next_rotation(&self, ctx: &TxContext<'_, '_>) -> Option<Time> {
        ctx.rules.keys.rotate_every.map(|every| self.rotated_at.plus(every))
    }

    fn save(&self, ctx: &mut TxContext<'_, '_>, names: Names) -> Result<()> {
        entries::put(ctx, Namespace::Core, ENTRY, self)?;
        self.announce(ctx, names)
    }

    /// Tells the gates about the public keys, unless they have been told the same already.
    fn announce(&self, ctx: &mut TxContext<'_, '_>, names: Names) -> Result<()> {
        let current =
            [&self.primary, &self.next].map(|key| TrustedKey { jwk: key.jwk.clone(), until: None });
        let keys = current.into_iter().chain(self.secondary.clone()).collect();
        let trust = Trust { issuer: names.issuer, audiences: names.audiences, keys };
        let text = serde_json::to_string(&trust).map_err(Error::broken)?;
        if ctx.tx.entry(Namespace::Published, TRUST, ctx.now)?.as_ref() == Some(&text) {
            return Ok(());
        }
        ctx.tx.put_entry(Namespace::Published, TRUST, &text, None, None)?;
        ctx.log_change(&Change::Trust(trust))
    }

    fn is_due(&self, ctx: &TxContext<'_, '_>) -> bool {
        self.next_rotation(ctx).is_some_and(|due| due <= ctx.now)
    }

    fn has_own_algorithm(&self, ctx: &TxContext<'_, '_>) -> bool {
        self.next.algorithm == ctx.rules.keys.algorithm
    }
}

impl SigningKey {
    fn generate(algorithm: Algorithm) -> Result<Self> {
        let private =
            private_key(algorithm).ok_or_else(|| Error::broken("a key could not be generated"))?;
        let jwk = Jwk::from_encoding_key(&encoding_key(algorithm, &private), algorithm)
            .map_err(Error::broken)?;
        let mut jwk = serde_json::to_value(jwk).map_err(Error::broken)?;
        jwk["kid"] = random_text(KEY_ID_LENGTH)?.into();
        jwk["use"] = "sig".into();
        Ok(Self { algorithm, private: hex::encode(private), jwk })
    }
}

fn describe(jwk: &Value) -> Key {
    let member = |name: &str| jwk[name].as_str().unwrap_or_default().to_owned();
    Key { kid: member("kid"), alg: member("alg") }
}

fn private_key(algorithm: Algorithm) -> Option<Vec<u8>> {
    let elliptic =
        |curve| Some(EcdsaKeyPair::generate(curve).ok()?.to_pkcs8v1().ok()?.as_ref().to_vec());
    match algorithm {
        Algorithm::ES256 => elliptic(&aws::ECDSA_P256_SHA256_FIXED_SIGNING),
        Algorithm::ES384 => elliptic(&aws::ECDSA_P384_SHA384_FIXED_SIGNING),
        Algorithm::EdDSA => {
            Some(Ed25519KeyPair::generate().ok()?.to_pkcs8v1().ok()?.as_ref().to_vec())
        }
        _ => {
            let pkcs8 = RsaKeyPair::generate(KeySize::Rsa2048).ok()?.as_der().ok()?;
            // PKCS #8 is a sequence of a version, an algorithm and the PKCS #1 key.
            Some(Vec::<AnyRef<'_>>::from_der(pkcs8.as_ref()).ok()?.get(2)?.value().to_vec())
        }
    }
}

fn encoding_key(algorithm: Algorithm, der: &[u8]) -> EncodingKey {
    match algorithm.family() {
        AlgorithmFamily::Ec => EncodingKey::from_ec_der(der),
        AlgorithmFamily::Ed => EncodingKey::from_ed_der(der),
        _ => EncodingKey::from_rsa_der(der),
    }
}
