//! Makes root and recovery tokens: the first root token at initialization, and later tokens from a
//! quorum of key shares.
//!
//! The shares decrypt nothing, so they need no secret sharing scheme. Each share is an independent
//! random value, and a quorum is enough different shares.
//!
//! Invariants:
//! - A store is initialized once. It keeps only keyed hashes of the shares.
//! - At most one attempt is in progress for each kind of token, and a share counts once in it.
//! - The last share deletes the attempt in the transaction that mints the token.
//! - The token of an attempt is returned only XORed with the attempt's one-time password (OTP). So
//!   the holder of the last share cannot read it without the OTP.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use constant_time_eq::constant_time_eq;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::create::{self, TokenForm};
use super::{Token, TokenData};
use crate::authority::acl::policies::{RECOVERY, ROOT};
use crate::authority::crypto::keyring::{TOKEN_LENGTH, random_bytes, random_text};
use crate::authority::entries::{self, Retention};
use crate::authority::error::require;
use crate::authority::lease::lifetime::Seconds;
use crate::authority::{Error, Result, TxContext, lease};
use crate::store::{LeaseKind, Namespace};

const SHARES_ENTRY: &str = "shares";
/// The purpose that shares are hashed with.
const SHARE_PURPOSE: &str = "share";
const SHARE_BYTES: usize = 32;
const MAX_SHARES: usize = 255;
const NONCE_LENGTH: usize = 24;
const RECOVERY_TTL: Seconds = 15 * 60;
/// An attempt is dropped after this long without a new share.
const ATTEMPT_TTL: Seconds = 24 * 3600;
const MIN_OTP_LENGTH: usize = 26;
const MAX_OTP_LENGTH: usize = 64;

/// The secrets that initialization hands out. They cannot be read again.
#[derive(Serialize)]
pub struct InitOutput {
    pub root_token: String,
    pub key_shares: Vec<String>,
}

/// What the store keeps of the key shares.
#[derive(Serialize, Deserialize)]
pub struct Shares {
    pub hashes: Vec<String>,
    pub threshold: usize,
}

/// The kind of token that an attempt makes.
#[derive(Clone, Copy, PartialEq)]
pub enum QuorumTokenKind {
    Root,
    Recovery,
}

/// A collection of key shares that is in progress.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub nonce: String,
    /// The one-time password that the token is XORed with. The token gets the same length.
    pub otp: String,
    /// The hashes of the shares given so far.
    pub given: Vec<String>,
    /// The token XORed with the OTP, in base64. This is set only in the answer to the last share,
    /// and is never stored.
    #[serde(skip)]
    pub encoded_token: Option<String>,
}

impl QuorumTokenKind {
    /// Returns the name of the attempt's entry in the store.
    fn entry(self) -> &'static str {
        match self {
            Self::Root => "attempt/root",
            Self::Recovery => "attempt/recovery",
        }
    }
}

/// Makes the key shares and the first root token of a new store.
pub fn initialize(
    ctx: &mut TxContext<'_, '_>,
    shares: usize,
    threshold: usize,
) -> Result<InitOutput> {
    require(
        (1..=shares).contains(&threshold) && shares <= MAX_SHARES,
        "the threshold must be from 1 to the number of shares, which is at most 255",
    )?;
    require(key_shares(ctx)?.is_none(), "this store is initialized already")?;
    let mut key_shares = Vec::new();
    for _ in 0..shares {
        key_shares.push(hex::encode(random_bytes::<SHARE_BYTES>()?));
    }
    let hashes = key_shares.iter().map(|share| ctx.keyring.hash(SHARE_PURPOSE, share)).collect();
    entries::put(ctx, Namespace::Core, SHARES_ENTRY, &Shares { hashes, threshold })?;
    Ok(InitOutput { root_token: mint(ctx, QuorumTokenKind::Root, TOKEN_LENGTH)?, key_shares })
}

/// Returns the hashes of the key shares, or `None` if the store is not initialized.
pub fn key_shares(ctx: &mut TxContext<'_, '_>) -> Result<Option<Shares>> {
    entries::get(ctx, Namespace::Core, SHARES_ENTRY)
}

/// Returns the attempt that is in progress for this kind of token.
pub fn current_attempt(
    ctx: &mut TxContext<'_, '_>,
    wanted: QuorumTokenKind,
) -> Result<Option<Attempt>> {
    entries::get(ctx, Namespace::Core, wanted.entry())
}

/// Starts to collect key shares. If the caller brings no `otp`, a random one is made.
pub fn begin_attempt(
    ctx: &mut TxContext<'_, '_>,
    wanted: QuorumTokenKind,
    otp: Option<String>,
) -> Result<Attempt> {
    require(
        key_shares(ctx)?.is_some(),
        "the store is not initialized; run `bailiff operator init`",
    )?;
    require(current_attempt(ctx, wanted)?.is_none(), "an attempt is already in progress")?;
    let otp = match otp {
        Some(otp) => otp,
        None => random_text(TOKEN_LENGTH)?,
    };
    require(
        (MIN_OTP_LENGTH..=MAX_OTP_LENGTH).contains(&otp.len()),
        format!("the OTP must have {MIN_OTP_LENGTH} to {MAX_OTP_LENGTH} bytes"),
    )?;
    let attempt =
        Attempt { nonce: random_text(NONCE_LENGTH)?, otp, given: Vec::new(), encoded_token: None };
    save_attempt(ctx, wanted, &attempt)?;
    ctx.event("quorum_started", json!({"recovery": wanted == QuorumTokenKind::Recovery}))?;
    Ok(attempt)
}

pub fn cancel_attempt(ctx: &mut TxContext<'_, '_>, wanted: QuorumTokenKind) -> Result<()> {
    if current_attempt(ctx, wanted)?.is_some() {
        ctx.tx.delete_entry(Namespace::Core, wanted.entry())?;
        ctx.event("quorum_cancelled", json!({"recovery": wanted == QuorumTokenKind::Recovery}))?;
    }
    Ok(())
}

/// Adds a share, in hex or base64, to the attempt. The share that completes the quorum mints the
/// token.
pub fn give_share(
    ctx: &mut TxContext<'_, '_>,
    wanted: QuorumTokenKind,
    nonce: &str,
    share: &str,
) -> Result<Attempt> {
    let shares = key_shares(ctx)?;
    let attempt = current_attempt(ctx, wanted)?;
    let (Some(shares), Some(mut attempt)) = (shares, attempt) else {
        return Err(Error::invalid("no attempt is in progress"));
    };
    require(
        constant_time_eq(nonce.as_bytes(), attempt.nonce.as_bytes()),
        "the nonce is not this attempt's",
    )?;
    let bytes =
        hex::decode(share.trim()).or_else(|_| STANDARD.decode(share.trim())).unwrap_or_default();
    let hash = ctx.keyring.hash(SHARE_PURPOSE, &hex::encode(bytes));
    require(shares.hashes.contains(&hash), "this is not one of the key shares")?;
    require(!attempt.given.contains(&hash), "this key share has already been given")?;
    attempt.given.push(hash);
    if attempt.given.len() < shares.threshold {
        save_attempt(ctx, wanted, &attempt)?;
        ctx.event("quorum_share_given", json!({"progress": attempt.given.len()}))?;
        return Ok(attempt);
    }
    ctx.tx.delete_entry(Namespace::Core, wanted.entry())?;
    let token = mint(ctx, wanted, attempt.otp.len())?;
    let masked: Vec<_> = token.bytes().zip(attempt.otp.bytes()).map(|(a, b)| a ^ b).collect();
    Ok(Attempt { encoded_token: Some(STANDARD_NO_PAD.encode(masked)), ..attempt })
}

fn save_attempt(
    ctx: &mut TxContext<'_, '_>,
    wanted: QuorumTokenKind,
    attempt: &Attempt,
) -> Result<()> {
    let until = Retention::Until(ctx.seconds_from_now(ATTEMPT_TTL));
    entries::put_until(ctx, Namespace::Core, wanted.entry(), attempt, until)
}

/// Mints a root or recovery token of `length` characters, and returns its secret.
fn mint(ctx: &mut TxContext<'_, '_>, wanted: QuorumTokenKind, length: usize) -> Result<String> {
    let (prefix, name, ttl) = match wanted {
        QuorumTokenKind::Root => ('s', ROOT, 0),
        QuorumTokenKind::Recovery => ('r', RECOVERY, RECOVERY_TTL),
    };
    let token = Token {
        row: lease::new_row(ctx, LeaseKind::Token, format!("auth/token/{name}"), String::new()),
        data: TokenData {
            policies: vec![name.into()],
            display_name: name.into(),
            recovery: wanted == QuorumTokenKind::Recovery,
            ..TokenData::default()
        },
    };
    let secret = ctx.keyring.new_token(prefix, length)?;
    Ok(create::mint(ctx, token, ttl, TokenForm::Service { secret })?.secret)
}
