//! The exact values that the warrant index is keyed by.
//!
//! A warrant is filed under the hash of a [`Term`], and a request is looked up by the hashes of its
//! own terms. Terms that a predicate treats as equal must therefore hash alike. Different terms may
//! collide, because a collision only costs one needless evaluation.

use std::hash::{Hash, Hasher};

use smallvec::SmallVec;

use super::TokenField;
use crate::policy::claim::{ClaimPath, Claims, Text};
use crate::policy::hash_of;
use crate::policy::listed_enum::listed_enum;

/// An exact value that a token, a request or a response can have.
#[derive(Clone, Copy, Hash)]
pub(super) enum Term<'a> {
    Field(TokenField, &'a str),
    Claim(&'a ClaimPath, &'a str),
    Method(AnyCase<'a>),
    /// One segment of a path, at any position.
    Segment(AnyCase<'a>),
    /// The first digit of a status code.
    StatusClass(u16),
}

listed_enum! {
    /// The variants of [`Term`]. The index walks `ALL` to find the terms of a request, so no kind
    /// of term can be filed and then never looked up.
    #[derive(Clone, Copy)]
    pub(super) enum TermKind {
        Field,
        Claim,
        Method,
        Segment,
        StatusClass,
    }
}

/// Bytes that hash alike in either ASCII case.
#[derive(Clone, Copy)]
pub(super) struct AnyCase<'a>(pub &'a [u8]);

/// What the index looks a token up by. It is hashed once for each token, so that a request need not
/// read the token's text.
#[derive(Debug, Default)]
pub struct TokenTerms {
    /// The key of each value of each field.
    pub(super) fields: SmallVec<[(TokenField, u64); 8]>,
    pub(super) claim_names: NameFilter,
}

/// A set of claim names as a Bloom filter with one bit for each name. It can report a name that was
/// never inserted, but never misses a name that was.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct NameFilter(u128);

impl Term<'_> {
    pub fn key(self) -> u64 {
        hash_of(self)
    }

    pub fn kind(self) -> TermKind {
        match self {
            Self::Field(..) => TermKind::Field,
            Self::Claim(..) => TermKind::Claim,
            Self::Method(_) => TermKind::Method,
            Self::Segment(_) => TermKind::Segment,
            Self::StatusClass(_) => TermKind::StatusClass,
        }
    }
}

impl Hash for AnyCase<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        // The two cases of a letter differ only in this bit. Setting it in other bytes as well only
        // adds collisions.
        const LOWER_CASE: u8 = 0x20;
        for chunk in self.0.chunks(size_of::<u64>()) {
            let word = chunk.iter().fold(0, |word, byte| word << 8 | u64::from(byte | LOWER_CASE));
            state.write_u64(word);
        }
    }
}

impl TokenTerms {
    pub fn new<'a>(values_of: impl Fn(TokenField) -> &'a [Text], claims: &Claims) -> Self {
        let mut terms = Self::default();
        for field in TokenField::ALL {
            for value in values_of(field) {
                terms.fields.push((field, Term::Field(field, value).key()));
            }
        }
        for name in claims.names() {
            terms.claim_names.insert(name);
        }
        terms
    }
}

impl NameFilter {
    pub fn insert(&mut self, name: &str) {
        // The top seven bits of the hash choose one of the 128 bits.
        self.0 |= 1 << (hash_of(name) >> (u64::BITS - 7));
    }

    pub fn may_share_a_name_with(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}
