//! The exact values that the index is keyed by.

use std::hash::{Hash, Hasher};

use smallvec::SmallVec;

use super::TokenField;
use crate::policy::claim::{ClaimPath, Claims, Text};
use crate::policy::hash_of;

/// An exact value. Only its hash is indexed: a collision costs one needless evaluation.
#[derive(Clone, Copy, Hash)]
pub enum Term<'a> {
    Field(TokenField, &'a str),
    Claim(&'a ClaimPath, &'a str),
    Method(AnyCase<'a>),
    Segment(AnyCase<'a>),
    StatusClass(u16),
}

/// What the index looks a token up by, hashed once so that a request need not read the token's text.
#[derive(Debug, Default)]
pub struct TokenTerms {
    pub(super) fields: SmallVec<[(TokenField, u64); 8]>,
    /// A bit for each claim's name, by its hash.
    pub(super) claim_names: u128,
}

/// Bytes that hash alike in either ASCII case.
#[derive(Clone, Copy)]
pub struct AnyCase<'a>(pub &'a [u8]);

impl TokenTerms {
    pub fn new<'a>(values_of: impl Fn(TokenField) -> &'a [Text], claims: &Claims) -> Self {
        let keys = |field| {
            values_of(field).iter().map(move |value| (field, Term::Field(field, value).key()))
        };
        Self {
            fields: TokenField::ALL.into_iter().flat_map(keys).collect(),
            claim_names: claims.names().fold(0, |bits, name| bits | name_bit(name)),
        }
    }
}

pub(super) fn name_bit(name: &str) -> u128 {
    1 << (hash_of(name) >> 57)
}

impl Term<'_> {
    pub fn key(self) -> u64 {
        hash_of(self)
    }
}

impl Hash for AnyCase<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        for chunk in self.0.chunks(8) {
            state.write_u64(chunk.iter().fold(0, |word, byte| word << 8 | u64::from(byte | 0x20)));
        }
    }
}
