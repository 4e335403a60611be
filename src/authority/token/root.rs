//! Root and recovery tokens: the first one, and later ones from a quorum of key shares.
//!
//! The shares decrypt nothing, so they need no secret sharing. Each is a random value of its own,
//! of which the store keeps a keyed hash, and a quorum is enough different ones.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use constant_time_eq::constant_time_eq;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Token, TokenData, create};
use crate::authority::acl::policies::{RECOVERY, ROOT};
use crate::authority::crypto::keyring::{TOKEN_LENGTH, random_bytes, random_text};
use crate::authority::entries::{self, Retention};
use crate::authority::error::require;
use crate::authority::lease::lifetime::Seconds;
use crate::authority::{Error, Result, TxContext, lease};
use crate::store::{LeaseKind, Namespace};

const SHARES: &str = "shares";
const RECOVERY_TTL: Seconds = 15 * 60;
/// An attempt that is not finished by then is dropped.
const ATTEMPT_TTL: Seconds = 24 * 3600;
const MIN_OTP_LENGTH: usize = 26;

#[derive(Serialize)]
pub struct InitOutput {
    pub root_token: String,
    pub key_shares: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Shares {
    pub hashes: Vec<String>,
    pub threshold: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Root,
    Recovery,
}

#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub nonce: String,
    /// The token is handed over XORed with this, so only who began the attempt can read it.
    pub otp: String,
    /// The hashes of the shares given so far.
    pub given: Vec<String>,
    /// Set in the answer to the last share, and never stored.
    #[serde(skip)]
    pub encoded_token: Option<String>,
}

pub fn initialize(
    ctx: &mut TxContext<'_, '_>,
    shares: usize,
    threshold: usize,
) -> Result<InitOutput> {
    require(
        (1..=shares).contains(&threshold) && shares <= 255,
        "the threshold must be from 1 to the number of shares, which is at most 255",
    )?;
    require(key_shares(ctx)?.is_none(), "this store is initialized already")?;
    let key_shares =
        (0..shares).map(|_| Ok(hex::encode(random_bytes::<32>()?))).collect::<Result<Vec<_>>>()?;
    let hashes = key_shares.iter().map(|share| ctx.keyring.hash("share", share)).collect();
    entries::put(ctx, Namespace::Core, SHARES, &Shares { hashes, threshold })?;
    Ok(InitOutput { root_token: mint_by_quorum(ctx, Wanted::Root, TOKEN_LENGTH)?, key_shares })
}

impl Wanted {
    fn entry(self) -> &'static str {
        if self == Self::Root { "attempt/root" } else { "attempt/recovery" }
    }
}

/// `None` until the store is initialized.
pub fn key_shares(ctx: &mut TxContext<'_, '_>) -> Result<Option<Shares>> {
    entries::get(ctx, Namespace::Core, SHARES)
}

pub fn attempt_at(ctx: &mut TxContext<'_, '_>, wanted: Wanted) -> Result<Option<Attempt>> {
    entries::get(ctx, Namespace::Core, wanted.entry())
}

pub fn begin_attempt(
    ctx: &mut TxContext<'_, '_>,
    wanted: Wanted,
    otp: Option<String>,
) -> Result<Attempt> {
    require(
        key_shares(ctx)?.is_some(),
        "the store is not initialized; run `bailiff operator init`",
    )?;
    require(attempt_at(ctx, wanted)?.is_none(), "an attempt is already in progress")?;
    let otp = otp.map_or_else(|| random_text(TOKEN_LENGTH), Ok)?;
    require(
        (MIN_OTP_LENGTH..=64).contains(&otp.len()),
        format!("the OTP must have {MIN_OTP_LENGTH} to 64 bytes"),
    )?;
    let attempt = Attempt { nonce: random_text(24)?, otp, given: Vec::new(), encoded_token: None };
    save_attempt(ctx, wanted, &attempt)?;
    ctx.event("quorum_started", json!({"recovery": wanted == Wanted::Recovery}))?;
    Ok(attempt)
}

pub fn cancel_attempt(ctx: &mut TxContext<'_, '_>, wanted: Wanted) -> Result<()> {
    if attempt_at(ctx, wanted)?.is_some() {
        ctx.tx.delete_entry(Namespace::Core, wanted.entry())?;
        ctx.event("quorum_cancelled", json!({"recovery": wanted == Wanted::Recovery}))?;
    }
    Ok(())
}

/// `share` is in hex or base64.
pub fn give_share(
    ctx: &mut TxContext<'_, '_>,
    wanted: Wanted,
    nonce: &str,
    share: &str,
) -> Result<Attempt> {
    let (shares, attempt) = (key_shares(ctx)?, attempt_at(ctx, wanted)?);
    let (shares, mut attempt) =
        shares.zip(attempt).ok_or_else(|| Error::invalid("no attempt is in progress"))?;
    require(
        constant_time_eq(nonce.as_bytes(), attempt.nonce.as_bytes()),
        "the nonce is not this attempt's",
    )?;
    let bytes =
        hex::decode(share.trim()).or_else(|_| STANDARD.decode(share.trim())).unwrap_or_default();
    let hash = ctx.keyring.hash("share", &hex::encode(bytes));
    require(shares.hashes.contains(&hash), "this is not one of the key shares")?;
    require(!attempt.given.contains(&hash), "this key share has already been given")?;
    attempt.given.push(hash);
    if attempt.given.len() < shares.threshold {
        save_attempt(ctx, wanted, &attempt)?;
        ctx.event("quorum_share_given", json!({"progress": attempt.given.len()}))?;
        return Ok(attempt);
    }
    ctx.tx.delete_entry(Namespace::Core, wanted.entry())?;
    let token = mint_by_quorum(ctx, wanted, attempt.otp.len())?;
    let masked: Vec<_> = token.bytes().zip(attempt.otp.bytes()).map(|(a, b)| a ^ b).collect();
    Ok(Attempt { encoded_token: Some(STANDARD_NO_PAD.encode(masked)), ..attempt })
}

fn save_attempt(ctx: &mut TxContext<'_, '_>, wanted: Wanted, attempt: &Attempt) -> Result<()> {
    let until = Retention::Until(ctx.seconds_from_now(ATTEMPT_TTL));
    entries::put_until(ctx, Namespace::Core, wanted.entry(), attempt, until)
}

fn mint_by_quorum(ctx: &mut TxContext<'_, '_>, wanted: Wanted, length: usize) -> Result<String> {
    let recovery = wanted == Wanted::Recovery;
    let (kind, name, ttl) = if recovery { ('r', RECOVERY, RECOVERY_TTL) } else { ('s', ROOT, 0) };
    let token = Token {
        row: lease::new_row(ctx, LeaseKind::Token, format!("auth/token/{name}"), String::new()),
        data: TokenData {
            policies: vec![name.into()],
            display_name: name.into(),
            recovery,
            ..TokenData::default()
        },
    };
    Ok(create::mint(ctx, token, ttl, Some(ctx.keyring.new_token(kind, length)?))?.secret)
}
