//! The signature algorithms that Bailiff accepts, and sets of them.

use std::fmt;

use jsonwebtoken::Algorithm;

/// Every accepted algorithm, with its JOSE name. An algorithm that is not listed here is in no
/// set, so no key verifies with it.
const ACCEPTED: [(&str, Algorithm); 12] = [
    ("HS256", Algorithm::HS256),
    ("HS384", Algorithm::HS384),
    ("HS512", Algorithm::HS512),
    ("RS256", Algorithm::RS256),
    ("RS384", Algorithm::RS384),
    ("RS512", Algorithm::RS512),
    ("PS256", Algorithm::PS256),
    ("PS384", Algorithm::PS384),
    ("PS512", Algorithm::PS512),
    ("ES256", Algorithm::ES256),
    ("ES384", Algorithm::ES384),
    ("EdDSA", Algorithm::EdDSA),
];

/// A set of signature algorithms. Each bit stands for one row of [`ACCEPTED`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Algorithms(u16);

impl Algorithms {
    pub const ALL: Self = Self((1 << ACCEPTED.len()) - 1);
    pub const HMAC: Self = Self::of(&[Algorithm::HS256, Algorithm::HS384, Algorithm::HS512]);
    pub(super) const RSA: Self = Self::of(&[
        Algorithm::RS256,
        Algorithm::RS384,
        Algorithm::RS512,
        Algorithm::PS256,
        Algorithm::PS384,
        Algorithm::PS512,
    ]);

    // These loops use indices and casts, because a `const fn` can use neither iterators nor `==`.
    const fn of(algorithms: &[Algorithm]) -> Self {
        let mut bits = 0;
        let mut index = 0;
        while index < algorithms.len() {
            bits |= Self::bit(algorithms[index]);
            index += 1;
        }
        Self(bits)
    }

    const fn bit(algorithm: Algorithm) -> u16 {
        let mut row = 0;
        while row < ACCEPTED.len() {
            if ACCEPTED[row].1 as usize == algorithm as usize {
                return 1 << row;
            }
            row += 1;
        }
        0
    }

    /// The algorithm with exactly this JOSE name, as a token's header must spell it.
    pub(super) fn lookup(name: &str) -> Option<Algorithm> {
        // This is RFC 9864's name for EdDSA on the one curve that is supported.
        let name = if name == "Ed25519" { "EdDSA" } else { name };
        ACCEPTED.iter().find(|(known, _)| *known == name).map(|&(_, algorithm)| algorithm)
    }

    fn lookup_in_any_case(name: &str) -> Option<Algorithm> {
        match ACCEPTED.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some(&(_, algorithm)) => Some(algorithm),
            None => Self::lookup(name),
        }
    }

    /// The set of the one algorithm that a person or a key file names, in upper or lower case.
    pub fn named(name: &str) -> Option<Self> {
        Self::lookup_in_any_case(name).map(Self::from)
    }

    /// The named algorithm, if the authority can sign with it. That takes a public key.
    pub fn signing(name: &str) -> Option<Algorithm> {
        Self::lookup_in_any_case(name).filter(|&algorithm| !Self::HMAC.contains(algorithm))
    }

    /// Whether the set holds only HMAC algorithms.
    pub fn is_hmac(self) -> bool {
        self.0 & !Self::HMAC.0 == 0
    }

    pub(super) fn contains(self, algorithm: Algorithm) -> bool {
        self.0 & Self::bit(algorithm) != 0
    }

    /// Returns `None` if the sets have no algorithm in common.
    pub(super) fn intersection(self, other: Self) -> Option<Self> {
        let common = self.0 & other.0;
        (common != 0).then_some(Self(common))
    }
}

impl From<Algorithm> for Algorithms {
    fn from(algorithm: Algorithm) -> Self {
        Self(Self::bit(algorithm))
    }
}

impl FromIterator<Self> for Algorithms {
    fn from_iter<I: IntoIterator<Item = Self>>(sets: I) -> Self {
        Self(sets.into_iter().fold(0, |all, set| all | set.0))
    }
}

impl fmt::Display for Algorithms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let members = ACCEPTED.iter().filter(|&&(_, algorithm)| self.contains(algorithm));
        let names: Vec<_> = members.map(|&(name, _)| name).collect();
        f.write_str(&names.join(", "))
    }
}
