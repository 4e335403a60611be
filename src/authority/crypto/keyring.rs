//! The keys that hash and encrypt what is stored, and the making of opaque tokens.
//!
//! The seal key encrypts one random master key, from which the others are derived.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac::{self, HMAC_SHA256};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use constant_time_eq::constant_time_eq;

use crate::authority::{Error, Result};
use crate::policy::time::Time;
use crate::store::{Namespace, Tx};

const ALPHABET: &[u8; 62] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";
const CHECK_CHARACTERS: usize = 4;
const MASTER: &str = "master";
const ACCESSOR: &str = "accessor";
const FIXED_NONCE: [u8; NONCE_LEN] = [0; NONCE_LEN];

/// With its prefix and check characters: 166 random bits.
pub const TOKEN_LENGTH: usize = 34;

pub struct Keyring {
    hashing: hmac::Key,
    sealing: Sealer,
}

/// AES-GCM-SIV, which stays safe for any number of messages with random nonces.
struct Sealer(LessSafeKey);

impl Keyring {
    /// Makes the master key if the store has none.
    pub fn unseal(tx: &mut Tx<'_>, seal_key: &[u8]) -> Result<Self> {
        let seal = Sealer::derived(seal_key, "seal")?;
        let master = match tx.entry(Namespace::Core, MASTER, Time::MIN)? {
            Some(sealed) => {
                (URL_SAFE_NO_PAD.decode(sealed).ok().and_then(|sealed| seal.open(MASTER, sealed)))
                    .ok_or_else(|| {
                    Error::broken("the seal key is not the one that this store was made with")
                })?
            }
            None => {
                let master = random_bytes::<32>()?.to_vec();
                let sealed = URL_SAFE_NO_PAD.encode(seal.seal(MASTER, master.clone())?);
                tx.put_entry(Namespace::Core, MASTER, &sealed, None, None)?;
                master
            }
        };
        let hashing = hmac::Key::new(HMAC_SHA256, derive(&master, "hashing").as_ref());
        Ok(Self { hashing, sealing: Sealer::derived(&master, "sealing")? })
    }

    pub fn exists_in(tx: &mut Tx<'_>) -> Result<bool> {
        Ok(tx.entry(Namespace::Core, MASTER, Time::MIN)?.is_some())
    }

    /// A keyed hash of 160 bits. Hashes for different purposes are unrelated.
    pub fn hash(&self, purpose: &str, secret: &str) -> String {
        hex::encode(&self.mac(purpose, secret).as_ref()[..20])
    }

    /// What a token is stored under.
    pub fn handle(&self, token: &str) -> String {
        self.hash("token", token)
    }

    /// A service (`s`) or recovery (`r`) token of `length` characters in all.
    pub fn new_token(&self, kind: char, length: usize) -> Result<String> {
        let token = format!("{kind}.{}", random_text(length - 2 - CHECK_CHARACTERS)?);
        Ok(format!("{token}{}", self.check_characters(&token)))
    }

    /// Whether the token's last characters fit the rest. A made-up one is refused by this, before
    /// it costs the store anything.
    pub fn may_have_issued(&self, token: &str) -> bool {
        let parts =
            token.len().checked_sub(CHECK_CHARACTERS).and_then(|at| token.split_at_checked(at));
        parts.is_some_and(|(rest, check)| {
            constant_time_eq(self.check_characters(rest).as_bytes(), check.as_bytes())
        })
    }

    /// `context` is authenticated too, so a value can't be moved to another name.
    pub fn seal(&self, context: &str, plain: Vec<u8>) -> Result<Vec<u8>> {
        self.sealing.seal(context, plain)
    }

    pub fn open(&self, context: &str, sealed: Vec<u8>) -> Option<Vec<u8>> {
        self.sealing.open(context, sealed)
    }

    /// The same text each time, so that the store can find a token by it. All that this gives away
    /// under GCM-SIV is whether two accessors are equal.
    pub fn seal_accessor(&self, accessor: &str) -> Result<String> {
        let sealed = self.sealing.seal_with(FIXED_NONCE, ACCESSOR, accessor.into())?;
        Ok(URL_SAFE_NO_PAD.encode(sealed))
    }

    pub fn open_accessor(&self, sealed: &str) -> Result<String> {
        let open = |sealed: Vec<u8>| self.open(ACCESSOR, [&FIXED_NONCE[..], &sealed].concat());
        (URL_SAFE_NO_PAD.decode(sealed).ok().and_then(open))
            .and_then(|plain| String::from_utf8(plain).ok())
            .ok_or_else(|| Error::broken("a stored accessor is damaged"))
    }

    pub fn seal_json(&self, context: &str, value: &impl serde::Serialize) -> Result<String> {
        Ok(URL_SAFE_NO_PAD
            .encode(self.seal(context, serde_json::to_vec(value).map_err(Error::broken)?)?))
    }

    pub fn open_json<T: serde::de::DeserializeOwned>(
        &self,
        context: &str,
        sealed: &str,
    ) -> Result<T> {
        let plain =
            URL_SAFE_NO_PAD.decode(sealed).ok().and_then(|sealed| self.open(context, sealed));
        plain
            .and_then(|plain| serde_json::from_slice(&plain).ok())
            .ok_or_else(|| Error::broken("a stored entry is damaged"))
    }

    fn check_characters(&self, rest: &str) -> String {
        let mac = self.mac("check", rest);
        mac.as_ref()[..CHECK_CHARACTERS]
            .iter()
            .map(|byte| char::from(ALPHABET[usize::from(byte % 62)]))
            .collect()
    }

    fn mac(&self, purpose: &str, secret: &str) -> hmac::Tag {
        hmac::sign(&self.hashing, format!("{purpose}\0{secret}").as_bytes())
    }
}

impl Sealer {
    fn derived(key: &[u8], purpose: &str) -> Result<Self> {
        let key = UnboundKey::new(&AES_256_GCM_SIV, derive(key, purpose).as_ref());
        Ok(Self(LessSafeKey::new(key.map_err(Error::broken)?)))
    }

    fn seal(&self, context: &str, bytes: Vec<u8>) -> Result<Vec<u8>> {
        let nonce = random_bytes()?;
        Ok([&nonce[..], &self.seal_with(nonce, context, bytes)?].concat())
    }

    fn seal_with(
        &self,
        nonce: [u8; NONCE_LEN],
        context: &str,
        mut bytes: Vec<u8>,
    ) -> Result<Vec<u8>> {
        (self.0.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(context),
            &mut bytes,
        ))
        .map_err(Error::broken)?;
        Ok(bytes)
    }

    fn open(&self, context: &str, mut sealed: Vec<u8>) -> Option<Vec<u8>> {
        let (nonce, bytes) = sealed.split_first_chunk_mut::<NONCE_LEN>()?;
        Some(
            self.0
                .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), bytes)
                .ok()?
                .to_vec(),
        )
    }
}

/// The extract step of HKDF, with the purpose as its salt.
fn derive(key: &[u8], purpose: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(HMAC_SHA256, format!("bailiff {purpose}").as_bytes()), key)
}

pub fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(Error::broken)?;
    Ok(bytes)
}

/// Letters and digits, each as likely as any other.
pub fn random_text(length: usize) -> Result<String> {
    let mut text = String::with_capacity(length);
    while text.len() < length {
        let picks = random_bytes::<48>()?
            .into_iter()
            .filter_map(|byte| ALPHABET.get(usize::from(byte % 64)));
        text.extend(picks.take(length - text.len()).map(|&byte| char::from(byte)));
    }
    Ok(text)
}
