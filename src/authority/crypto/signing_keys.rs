//! The signing keys: the next is published, the primary signs, and the secondary still verifies.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, Ed25519KeyPair, RsaKeyPair};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, EncodingKey, Header};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use x509_cert::der::{AnyRef, Decode};

use super::keyring::random_text;
use crate::api_types::feed::{Change, Trust, TrustedKey};
use crate::authority::{Error, Result, TxContext, entries};
use crate::config::authority::AuthorityStartup;
use crate::feed::TRUST;
use crate::jwt::Purpose;
use crate::policy::time::{Time, as_micros};
use crate::store::Namespace;

const ENTRY: &str = "signing-keys";

#[derive(Serialize, Deserialize)]
pub struct SigningKeys {
    next: SigningKey,
    primary: SigningKey,
    /// Its private half is gone.
    secondary: Option<TrustedKey>,
    #[serde(with = "as_micros")]
    rotated_at: Time,
}

#[derive(Serialize, Deserialize)]
struct SigningKey {
    algorithm: Algorithm,
    /// In hex, as jsonwebtoken takes it: PKCS #1 for RSA, and otherwise PKCS #8.
    private: String,
    jwk: Value,
}

/// Makes keys if there are none, follows the schedule, and tells the gates of any change.
pub fn publish(ctx: &mut TxContext<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
    match entries::get::<SigningKeys>(ctx, Namespace::Core, ENTRY)? {
        Some(keys) if keys.is_due(ctx) => rotate(ctx, startup, false),
        Some(keys) if keys.has_old_algorithm(ctx) => {
            ctx.tx.writing()?;
            SigningKeys { next: SigningKey::generate(ctx.rules.keys.algorithm)?, ..keys }
                .save(ctx, startup)
        }
        Some(keys) => keys.announce(ctx, startup),
        None => SigningKeys::generate(ctx)?.save(ctx, startup),
    }
}

/// With `drop_old`, every earlier key stops at once, and the next one too: it lay in the same store.
pub fn rotate(
    ctx: &mut TxContext<'_, '_>,
    startup: &AuthorityStartup,
    drop_old: bool,
) -> Result<()> {
    ctx.tx.writing()?;
    let (old, schedule) = (SigningKeys::load(ctx)?, ctx.rules.keys);
    let leased_until = ctx.tx.secrets_signed_until()?.unwrap_or(Time::MIN);
    let keys = match drop_old {
        true => SigningKeys::generate(ctx)?,
        false => SigningKeys {
            next: SigningKey::generate(schedule.algorithm)?,
            primary: old.next,
            secondary: Some(TrustedKey {
                jwk: old.primary.jwk,
                until: Some(ctx.now.plus(schedule.grace).max(leased_until).micros()),
            }),
            rotated_at: ctx.now,
        },
    };
    ctx.event("keys_rotated", json!({"primary": keys.primary.jwk["kid"], "drop_old": drop_old}))?;
    keys.save(ctx, startup)
}

impl SigningKeys {
    pub fn load(ctx: &mut TxContext<'_, '_>) -> Result<Self> {
        entries::get(ctx, Namespace::Core, ENTRY)?
            .ok_or_else(|| Error::broken("the store has no signing keys"))
    }

    pub fn sign(&self, purpose: Purpose, claims: &Value) -> Result<String> {
        let SigningKey { algorithm, private, jwk } = &self.primary;
        let (typ, kid) = (Some(purpose.media_type().into()), jwk["kid"].as_str().map(String::from));
        let key = encoding_key(*algorithm, &hex::decode(private).map_err(Error::broken)?);
        jsonwebtoken::encode(&Header { typ, kid, ..Header::new(*algorithm) }, claims, &key)
            .map_err(Error::broken)
    }

    /// The keys that verify at this time, the primary first.
    pub fn public(&self, now: Time) -> Vec<&Value> {
        let secondary =
            self.secondary.iter().filter(|key| key.until.is_none_or(|until| now.micros() < until));
        [&self.primary.jwk, &self.next.jwk]
            .into_iter()
            .chain(secondary.map(|key| &key.jwk))
            .collect()
    }

    pub fn describe(&self, ctx: &TxContext<'_, '_>) -> Value {
        let key = |jwk: &Value| json!({"kid": jwk["kid"], "alg": jwk["alg"]});
        let secondary = self.secondary.as_ref().map(|old| {
            json!({"kid": old.jwk["kid"], "alg": old.jwk["alg"], "until": old.until.map(Time::from_micros)})
        });
        json!({
            "primary": key(&self.primary.jwk),
            "next": key(&self.next.jwk),
            "secondary": secondary,
            "rotated_at": self.rotated_at,
            "next_rotation": self.next_rotation(ctx),
        })
    }

    fn generate(ctx: &TxContext<'_, '_>) -> Result<Self> {
        let new = || SigningKey::generate(ctx.rules.keys.algorithm);
        Ok(Self { next: new()?, primary: new()?, secondary: None, rotated_at: ctx.now })
    }

    fn next_rotation(&self, ctx: &TxContext<'_, '_>) -> Option<Time> {
        ctx.rules.keys.rotate_every.map(|every| self.rotated_at.plus(every))
    }

    fn save(&self, ctx: &mut TxContext<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
        entries::put(ctx, Namespace::Core, ENTRY, self)?;
        self.announce(ctx, startup)
    }

    fn announce(&self, ctx: &mut TxContext<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
        let current =
            [&self.primary, &self.next].map(|key| TrustedKey { jwk: key.jwk.clone(), until: None });
        let keys = current.into_iter().chain(self.secondary.clone()).collect();
        let trust =
            Trust { issuer: startup.issuer.clone(), audiences: startup.audiences.clone(), keys };
        let text = serde_json::to_string(&trust).map_err(Error::broken)?;
        if ctx.tx.entry(Namespace::Published, TRUST, ctx.now)?.as_ref() == Some(&text) {
            return Ok(());
        }
        ctx.tx.put_entry(Namespace::Published, TRUST, &text, None, None)?;
        ctx.log_change(&Change::Trust(trust))
    }
}

/// Whether [`publish`] has anything to do for the schedule's sake.
pub fn are_due(ctx: &mut TxContext<'_, '_>) -> Result<bool> {
    let keys = SigningKeys::load(ctx)?;
    Ok(keys.is_due(ctx) || keys.has_old_algorithm(ctx))
}

impl SigningKeys {
    fn is_due(&self, ctx: &TxContext<'_, '_>) -> bool {
        self.next_rotation(ctx).is_some_and(|due| due <= ctx.now)
    }

    fn has_old_algorithm(&self, ctx: &TxContext<'_, '_>) -> bool {
        self.next.algorithm != ctx.rules.keys.algorithm
    }
}

impl SigningKey {
    fn generate(algorithm: Algorithm) -> Result<Self> {
        let private =
            private_key(algorithm).ok_or_else(|| Error::broken("a key could not be generated"))?;
        let jwk = Jwk::from_encoding_key(&encoding_key(algorithm, &private), algorithm)
            .map_err(Error::broken)?;
        let mut jwk = serde_json::to_value(jwk).map_err(Error::broken)?;
        (jwk["kid"], jwk["use"]) = (random_text(16)?.into(), "sig".into());
        Ok(Self { algorithm, private: hex::encode(private), jwk })
    }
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
            // After a version and an algorithm comes the PKCS #1 key.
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
