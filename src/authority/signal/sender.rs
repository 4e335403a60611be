//! Finds who may have sent a signal, and whose tokens each sender speaks for.
//!
//! An entry of `issuers` speaks for itself. A transmitter speaks for the issuers in its
//! `speaks_for`. One name can be both, and each role counts only if its own keys signed the signal.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::config::authority::is_same_issuer;
use crate::jwt::{Issuer, IssuerRules, KeyCell};
use crate::policy::claim::{ClaimPath, Claims};
use crate::state::{Snapshot, Transmitter};

/// A trusted sender that has the name in a signal's `iss`.
pub struct Sender {
    /// The keys and the rules that the signal is verified by.
    pub signer: Issuer,
    pub(super) speaks_for: Vec<TokenIssuer>,
}

/// An issuer whose tokens a sender may end.
pub(super) struct TokenIssuer {
    pub rules: IssuerRules,
    /// The claim of the issuer's tokens that holds what the sender calls `sub`.
    pub subject_claim: ClaimPath,
    /// The sender's names in the config.
    pub sender_names: Vec<Box<str>>,
}

impl Sender {
    /// Returns the senders that `token` claims to be from, the transmitter first. `own_issuer` is
    /// the authority's name, which no signal may speak for.
    pub fn claimed_by(token: &[u8], snapshot: &Snapshot, own_issuer: &str) -> Vec<Self> {
        let Some(claims) = unverified_claims(token) else { return Vec::new() };
        let Some(claimed) = claims.text("iss") else { return Vec::new() };
        let mut senders = Vec::new();
        for transmitter in snapshot.transmitters.iter() {
            if transmitter.config.rules.names.iter().any(|name| is_same_issuer(name, claimed)) {
                let speaks_for = issuers_of(transmitter, snapshot);
                let rules = &transmitter.config.rules;
                senders.push(Self::new(claimed, rules, &transmitter.keys, speaks_for));
            }
        }
        // If two issuers differ only by a final slash, each speaks only for itself.
        let issuer = configured(snapshot, |name| name == claimed)
            .or_else(|| configured(snapshot, |name| is_same_issuer(name, claimed)));
        if let Some(Issuer { rules, keys }) = issuer {
            let itself = TokenIssuer {
                rules: rules.clone(),
                // The gate may read subjects from another claim, which the issuer does not know.
                subject_claim: ClaimPath::new("sub"),
                sender_names: rules.names.clone(),
            };
            senders.push(Self::new(claimed, rules, keys, vec![itself]));
        }
        for sender in &mut senders {
            sender.speaks_for.retain_mut(|issuer| {
                issuer.rules.names.retain(|name| **name != *own_issuer);
                !issuer.rules.names.is_empty()
            });
        }
        senders
    }

    fn new(
        claimed: &str,
        rules: &IssuerRules,
        keys: &Arc<KeyCell>,
        speaks_for: Vec<TokenIssuer>,
    ) -> Self {
        let rules = IssuerRules { names: vec![claimed.into()], ..rules.clone() };
        Self { signer: Issuer { rules, keys: keys.clone() }, speaks_for }
    }
}

impl TokenIssuer {
    /// Whether a subject identifier with this `iss` is about this issuer's users.
    pub fn is_meant_by(&self, iss: &str) -> bool {
        self.rules.names.iter().chain(&self.sender_names).any(|name| is_same_issuer(name, iss))
    }
}

/// An issuer that only a JWT login knows has the default names for its claims.
fn issuers_of(transmitter: &Transmitter, snapshot: &Snapshot) -> Vec<TokenIssuer> {
    let config = &transmitter.config;
    let mut issuers: Vec<TokenIssuer> = Vec::new();
    for name in config.speaks_for.iter() {
        if issuers.iter().any(|issuer| issuer.rules.is_named(name)) {
            continue;
        }
        let rules = match configured(snapshot, |known| known == name) {
            Some(issuer) => issuer.rules.clone(),
            None => IssuerRules::new(vec![name.into()], None),
        };
        issuers.push(TokenIssuer {
            subject_claim: config.subject_claim.as_ref().unwrap_or(&rules.claims.subject).clone(),
            sender_names: config.rules.names.clone(),
            rules,
        });
    }
    issuers
}

fn configured(snapshot: &Snapshot, is_wanted: impl Fn(&str) -> bool) -> Option<&Issuer> {
    snapshot.verifier.issuers().find(|(name, _)| is_wanted(name)).map(|(_, issuer)| issuer)
}

/// These claims only choose the keys. Verification reads the token again, and compares its `iss`.
fn unverified_claims(token: &[u8]) -> Option<Claims> {
    let payload = str::from_utf8(token).ok()?.split('.').nth(1)?;
    Claims::parse(&URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).ok()?).ok()
}
