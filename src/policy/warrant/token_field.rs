//! The parts of an identity that a warrant can name.

use crate::policy::listed_enum::listed_enum;

listed_enum! {
    /// A part of an identity that is compared as text, and its key in a warrant's `match`.
    ///
    /// Every token is looked up in the warrant index by each field in `ALL`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub enum TokenField {
        Subject = "subject",
        Tenant = "tenant",
        Email = "email",
        EmailDomain = "email_domain",
        Issuer = "issuer",
        TokenId = "token_id",
        Session = "session",
        Scope = "scope",
    }
}
