//! The keys that hash and encrypt what the authority stores, and that make its opaque tokens.
//!
//! The seal key, which is kept outside the store, encrypts one random master key in the store. A
//! hashing key and a sealing key are derived from the master key. All of the primitives come from
//! aws-lc-rs.
//!
//! Invariants:
//! - The master key reaches the store only in encrypted form. Without the seal key, a copy of the
//!   store cannot be used to test a guess at a token or to read a sealed value.
//! - Every hash has a purpose and every sealed value has a context, so a value that was made for
//!   one use is worthless for another. These strings are part of the stored format, and must never
//!   change.
//! - Every nonce is random, except in [`Keyring::seal_accessor`].

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac::{self, HMAC_SHA256};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use constant_time_eq::constant_time_eq;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::authority::{Error, Result};
use crate::policy::time::Time;
use crate::store::{Namespace, Tx};

const ALPHABET: &[u8; 62] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";
/// The length of a token's prefix, such as `s.`.
const PREFIX_LENGTH: usize = 2;
/// The number of characters at the end of a token that are a MAC of the rest.
const CHECK_CHARACTERS: usize = 4;
const HASH_BYTES: usize = 20;
const MASTER_KEY_BYTES: usize = 32;
/// The name of the master key's entry, and the context that it is sealed with.
const MASTER: &str = "master";
/// The context that accessors are sealed with.
const ACCESSOR: &str = "accessor";
const FIXED_NONCE: [u8; NONCE_LEN] = [0; NONCE_LEN];

/// The length of a service token. Without its prefix and check characters, it has 166 random bits.
pub const TOKEN_LENGTH: usize = 34;

/// The keys that are derived from a store's master key.
pub struct Keyring {
    hashing: hmac::Key,
    sealing: Sealer,
}

/// Encrypts with AES-GCM-SIV, which stays safe for any number of messages with random nonces. A
/// sealed value is its nonce, then the ciphertext, then the tag.
struct Sealer(LessSafeKey);

impl Keyring {
    /// Decrypts the store's master key with `seal_key`. If the store has no master key, this makes
    /// one.
    pub fn unseal(tx: &mut Tx<'_>, seal_key: &[u8]) -> Result<Self> {
        let seal = Sealer::derived(seal_key, "seal")?;
        let master = match tx.entry(Namespace::Core, MASTER, Time::MIN)? {
            Some(encoded) => {
                let sealed = URL_SAFE_NO_PAD.decode(encoded).ok();
                sealed.and_then(|sealed| seal.open(MASTER, sealed)).ok_or_else(|| {
                    Error::broken("the seal key is not the one that this store was made with")
                })?
            }
            None => {
                let master = random_bytes::<MASTER_KEY_BYTES>()?.to_vec();
                let sealed = URL_SAFE_NO_PAD.encode(seal.seal(MASTER, master.clone())?);
                tx.put_entry(Namespace::Core, MASTER, &sealed, None, None)?;
                master
            }
        };
        let hashing = hmac::Key::new(HMAC_SHA256, derive(&master, "hashing").as_ref());
        Ok(Self { hashing, sealing: Sealer::derived(&master, "sealing")? })
    }

    /// Whether the store already has a master key.
    pub fn exists_in(tx: &mut Tx<'_>) -> Result<bool> {
        Ok(tx.entry(Namespace::Core, MASTER, Time::MIN)?.is_some())
    }

    /// Returns a keyed hash of 160 bits, in hex. Hashes for different purposes are unrelated.
    pub fn hash(&self, purpose: &str, secret: &str) -> String {
        hex::encode(&self.mac(purpose, secret).as_ref()[..HASH_BYTES])
    }

    /// Returns the name that a token is stored under. The token itself is never stored.
    pub fn handle(&self, token: &str) -> String {
        self.hash("token", token)
    }

    /// Makes a token of `length` characters in all. `kind` is `s` for a service token, and `r` for
    /// a recovery token.
    pub fn new_token(&self, kind: char, length: usize) -> Result<String> {
        let token = format!("{kind}.{}", random_text(length - PREFIX_LENGTH - CHECK_CHARACTERS)?);
        Ok(format!("{token}{}", self.check_characters(&token)))
    }

    /// Whether the token's check characters match the rest of it. This refuses a made-up token
    /// before it costs a read of the store.
    pub fn may_have_issued(&self, token: &str) -> bool {
        let Some(check_start) = token.len().checked_sub(CHECK_CHARACTERS) else { return false };
        let Some((rest, check)) = token.split_at_checked(check_start) else { return false };
        constant_time_eq(self.check_characters(rest).as_bytes(), check.as_bytes())
    }

    /// Encrypts `plain`. The `context` is authenticated too, so the result opens only with the same
    /// context.
    pub fn seal(&self, context: &str, plain: Vec<u8>) -> Result<Vec<u8>> {
        self.sealing.seal(context, plain)
    }

    /// Decrypts the result of [`Self::seal`]. Returns `None` if it was changed, or sealed with
    /// another key or context.
    pub fn open(&self, context: &str, sealed: Vec<u8>) -> Option<Vec<u8>> {
        self.sealing.open(context, sealed)
    }

    /// Encrypts an accessor to the same text every time, so that the store can find a token by it.
    /// Under GCM-SIV, the fixed nonce reveals only whether two accessors are equal.
    pub fn seal_accessor(&self, accessor: &str) -> Result<String> {
        let sealed = self.sealing.seal_with(FIXED_NONCE, ACCESSOR, accessor.into())?;
        Ok(URL_SAFE_NO_PAD.encode(sealed))
    }

    pub fn open_accessor(&self, sealed: &str) -> Result<String> {
        URL_SAFE_NO_PAD
            .decode(sealed)
            .ok()
            .and_then(|sealed| self.open(ACCESSOR, [&FIXED_NONCE[..], &sealed].concat()))
            .and_then(|plain| String::from_utf8(plain).ok())
            .ok_or_else(|| Error::broken("a stored accessor is damaged"))
    }

    /// Encrypts `value` as JSON, and encodes the result as text.
    pub fn seal_json(&self, context: &str, value: &impl Serialize) -> Result<String> {
        let plain = serde_json::to_vec(value).map_err(Error::broken)?;
        Ok(URL_SAFE_NO_PAD.encode(self.seal(context, plain)?))
    }

    pub fn open_json<T: DeserializeOwned>(&self, context: &str, sealed: &str) -> Result<T> {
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
            .map(|&byte| char::from(ALPHABET[usize::from(byte) % ALPHABET.len()]))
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
        let nonce = Nonce::assume_unique_for_key(nonce);
        self.0
            .seal_in_place_append_tag(nonce, Aad::from(context), &mut bytes)
            .map_err(Error::broken)?;
        Ok(bytes)
    }

    fn open(&self, context: &str, mut sealed: Vec<u8>) -> Option<Vec<u8>> {
        let (nonce, bytes) = sealed.split_first_chunk_mut::<NONCE_LEN>()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let plain = self.0.open_in_place(nonce, Aad::from(context), bytes).ok()?;
        Some(plain.to_vec())
    }
}

/// Derives a key by the extract step of HKDF, with the purpose as the salt.
fn derive(key: &[u8], purpose: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(HMAC_SHA256, format!("bailiff {purpose}").as_bytes()), key)
}

pub fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(Error::broken)?;
    Ok(bytes)
}

/// Returns random letters and digits, each as likely as any other.
pub fn random_text(length: usize) -> Result<String> {
    let mut text = String::with_capacity(length);
    while text.len() < length {
        // Six bits give 64 values. The two that are past the alphabet are skipped, to avoid a bias.
        let picks = random_bytes::<48>()?
            .into_iter()
            .filter_map(|byte| ALPHABET.get(usize::from(byte % 64)));
        text.extend(picks.take(length - text.len()).map(|&byte| char::from(byte)));
    }
    Ok(text)
}
