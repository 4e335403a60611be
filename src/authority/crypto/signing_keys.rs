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
use crate::authority::{Desk, Error, Result};
use crate::config::authority::AuthorityStartup;
use crate::feed::TRUST;
use crate::jwt::Purpose;
use crate::policy::time::{Time, as_micros};
use crate::store::Shelf;

const ENTRY: &str = "signing-keys";

#[derive(Serialize, Deserialize)]
pub struct Keys {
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
pub fn publish(desk: &mut Desk<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
    match desk.get::<Keys>(Shelf::Core, ENTRY)? {
        Some(keys) if keys.is_due(desk) => rotate(desk, startup, false),
        Some(keys) if keys.has_old_algorithm(desk) => {
            desk.tx.writing()?;
            Keys { next: SigningKey::generate(desk.rules.keys.algorithm)?, ..keys }
                .save(desk, startup)
        }
        Some(keys) => keys.announce(desk, startup),
        None => Keys::generate(desk)?.save(desk, startup),
    }
}

/// With `drop_old`, every earlier key stops at once, and the next one too: it lay in the same store.
pub fn rotate(desk: &mut Desk<'_, '_>, startup: &AuthorityStartup, drop_old: bool) -> Result<()> {
    desk.tx.writing()?;
    let (old, schedule) = (Keys::load(desk)?, desk.rules.keys);
    let leased_until = desk.tx.secrets_signed_until()?.unwrap_or(Time::MIN);
    let keys = match drop_old {
        true => Keys::generate(desk)?,
        false => Keys {
            next: SigningKey::generate(schedule.algorithm)?,
            primary: old.next,
            secondary: Some(TrustedKey {
                jwk: old.primary.jwk,
                until: Some(desk.now.plus(schedule.grace).max(leased_until).micros()),
            }),
            rotated_at: desk.now,
        },
    };
    desk.event("keys_rotated", json!({"primary": keys.primary.jwk["kid"], "drop_old": drop_old}))?;
    keys.save(desk, startup)
}

impl Keys {
    pub fn load(desk: &mut Desk<'_, '_>) -> Result<Self> {
        desk.get(Shelf::Core, ENTRY)?.ok_or_else(|| Error::broken("the store has no signing keys"))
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

    pub fn describe(&self, desk: &Desk<'_, '_>) -> Value {
        let key = |jwk: &Value| json!({"kid": jwk["kid"], "alg": jwk["alg"]});
        let secondary = self.secondary.as_ref().map(|old| {
            json!({"kid": old.jwk["kid"], "alg": old.jwk["alg"], "until": old.until.map(Time::from_micros)})
        });
        json!({
            "primary": key(&self.primary.jwk),
            "next": key(&self.next.jwk),
            "secondary": secondary,
            "rotated_at": self.rotated_at,
            "next_rotation": self.next_rotation(desk),
        })
    }

    fn generate(desk: &Desk<'_, '_>) -> Result<Self> {
        let new = || SigningKey::generate(desk.rules.keys.algorithm);
        Ok(Self { next: new()?, primary: new()?, secondary: None, rotated_at: desk.now })
    }

    fn next_rotation(&self, desk: &Desk<'_, '_>) -> Option<Time> {
        desk.rules.keys.rotate_every.map(|every| self.rotated_at.plus(every))
    }

    fn save(&self, desk: &mut Desk<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
        desk.put(Shelf::Core, ENTRY, self)?;
        self.announce(desk, startup)
    }

    fn announce(&self, desk: &mut Desk<'_, '_>, startup: &AuthorityStartup) -> Result<()> {
        let current =
            [&self.primary, &self.next].map(|key| TrustedKey { jwk: key.jwk.clone(), until: None });
        let keys = current.into_iter().chain(self.secondary.clone()).collect();
        let trust =
            Trust { issuer: startup.issuer.clone(), audiences: startup.audiences.clone(), keys };
        let text = serde_json::to_string(&trust).map_err(Error::broken)?;
        if desk.tx.entry(Shelf::Published, TRUST, desk.now)?.as_ref() == Some(&text) {
            return Ok(());
        }
        desk.tx.put_entry(Shelf::Published, TRUST, &text, None, None)?;
        desk.change(&Change::Trust(trust))
    }
}

/// Whether [`publish`] has anything to do for the schedule's sake.
pub fn are_due(desk: &mut Desk<'_, '_>) -> Result<bool> {
    let keys = Keys::load(desk)?;
    Ok(keys.is_due(desk) || keys.has_old_algorithm(desk))
}

impl Keys {
    fn is_due(&self, desk: &Desk<'_, '_>) -> bool {
        self.next_rotation(desk).is_some_and(|due| due <= desk.now)
    }

    fn has_old_algorithm(&self, desk: &Desk<'_, '_>) -> bool {
        self.next.algorithm != desk.rules.keys.algorithm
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
