//! The parts of an identity that a warrant can name.

/// A part of an identity that is compared as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TokenField {
    Subject,
    Tenant,
    EmailDomain,
    Issuer,
    TokenId,
    Session,
    Scope,
}

impl TokenField {
    pub const ALL: [Self; 7] = [
        Self::Subject,
        Self::Tenant,
        Self::EmailDomain,
        Self::Issuer,
        Self::TokenId,
        Self::Session,
        Self::Scope,
    ];
}
