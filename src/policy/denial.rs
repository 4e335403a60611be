//! The reasons for which a request is refused, and the stable code of each.

use std::borrow::Cow;
use std::sync::Arc;

use super::claim::ClaimPath;
use super::path::PathError;
use super::revocation::RevocationSource;
use super::values::Values;
use super::warrant::Warrant;

/// A refusal and the rule behind it.
///
/// `Display` gives the text for the client, so it never names a warrant. [`Denial::detail`] gives
/// the text for the operator.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Denial {
    #[error("{0}")]
    RequestMalformed(&'static str),
    #[error("the request head is larger than the limit of 64 KiB")]
    HeadTooLarge,
    #[error("the request's body did not arrive in time")]
    RequestTimeout,
    #[error("{0}")]
    PathAmbiguous(#[from] PathError),
    #[error("no route allows this request")]
    NoRoute,
    #[error("this route needs a bearer token")]
    TokenMissing,
    #[error("{0}")]
    TokenMalformed(Cow<'static, str>),
    #[error("{message}")]
    TokenInvalid { message: Cow<'static, str>, detail: Option<String> },
    #[error("{0}")]
    TokenExpired(&'static str),
    #[error("the token has been revoked")]
    Revoked(RevocationSource),
    /// A `revoke` or `deny` warrant matched.
    #[error("{}", if .0.revokes() { "the token has been revoked" } else { "the request is denied" })]
    Warranted(Arc<Warrant>),
    /// The client is outside the token's `bound_cidrs`.
    #[error("the token may not be used from this address")]
    OutsideBinding,
    #[error("this route may not be used from this address")]
    OutsideRouteNetworks,
    /// `any` is true if one of the scopes would have been enough, and false if all are needed.
    #[error("the token lacks {} these scopes: {scopes}", if *.any { "any of" } else { "some of" })]
    ScopeMissing { scopes: Values, any: bool },
    #[error("the token's `{0}` claim does not allow this route")]
    ClaimMismatch(ClaimPath),
    #[error("this route needs a token for the area `{0}`")]
    AreaRequired(Box<str>),
    #[error("{0}")]
    StateUnavailable(&'static str),
    #[error("{0}")]
    Overloaded(&'static str),
    #[error("the upstream could not be reached")]
    UpstreamUnreachable(String),
    #[error("the upstream did not answer in time")]
    UpstreamTimeout,
}

macro_rules! codes {
    ($($variant:ident = $name:literal,)*) => {
        /// The stable name of a refusal: the `error` of its body and the `reason` of its metric.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($variant,)* }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

codes! {
    RequestMalformed = "request_malformed",
    HeadTooLarge = "head_too_large",
    RequestTimeout = "request_timeout",
    PathAmbiguous = "path_ambiguous",
    TokenMissing = "token_missing",
    TokenMalformed = "token_malformed",
    TokenInvalid = "token_invalid",
    TokenExpired = "token_expired",
    TokenRevoked = "token_revoked",
    RequestDenied = "request_denied",
    AddressNotAllowed = "address_not_allowed",
    ScopeMissing = "scope_missing",
    ClaimMismatch = "claim_mismatch",
    AreaRequired = "area_required",
    NoRoute = "no_route",
    UpstreamUnreachable = "upstream_unreachable",
    StateUnavailable = "state_unavailable",
    Overloaded = "overloaded",
    UpstreamTimeout = "upstream_timeout",
}

impl Code {
    /// Whether the request was allowed, and then the upstream failed it.
    pub fn blames_upstream(self) -> bool {
        match self {
            Self::UpstreamUnreachable | Self::UpstreamTimeout => true,
            Self::RequestMalformed
            | Self::HeadTooLarge
            | Self::RequestTimeout
            | Self::PathAmbiguous
            | Self::TokenMissing
            | Self::TokenMalformed
            | Self::TokenInvalid
            | Self::TokenExpired
            | Self::TokenRevoked
            | Self::RequestDenied
            | Self::AddressNotAllowed
            | Self::ScopeMissing
            | Self::ClaimMismatch
            | Self::AreaRequired
            | Self::NoRoute
            | Self::StateUnavailable
            | Self::Overloaded => false,
        }
    }
}

impl Denial {
    pub const TOO_MANY_STREAMS: Self = Self::Overloaded("too many HTTP/2 streams are open");
    pub const NO_ROOM_FOR_BODY: Self = Self::Overloaded("there is no room for the request's body");

    pub fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::TokenInvalid { message: message.into(), detail: None }
    }

    pub fn malformed(message: impl Into<Cow<'static, str>>) -> Self {
        Self::TokenMalformed(message.into())
    }

    pub fn code(&self) -> Code {
        match self {
            Self::RequestMalformed(_) => Code::RequestMalformed,
            Self::HeadTooLarge => Code::HeadTooLarge,
            Self::RequestTimeout => Code::RequestTimeout,
            Self::PathAmbiguous(_) => Code::PathAmbiguous,
            Self::NoRoute => Code::NoRoute,
            Self::TokenMissing => Code::TokenMissing,
            Self::TokenMalformed(_) => Code::TokenMalformed,
            Self::TokenInvalid { .. } => Code::TokenInvalid,
            Self::TokenExpired(_) => Code::TokenExpired,
            Self::Revoked(_) => Code::TokenRevoked,
            Self::Warranted(warrant) if warrant.revokes() => Code::TokenRevoked,
            Self::Warranted(_) => Code::RequestDenied,
            Self::OutsideBinding | Self::OutsideRouteNetworks => Code::AddressNotAllowed,
            Self::ScopeMissing { .. } => Code::ScopeMissing,
            Self::ClaimMismatch(_) => Code::ClaimMismatch,
            Self::AreaRequired(_) => Code::AreaRequired,
            Self::StateUnavailable(_) => Code::StateUnavailable,
            Self::Overloaded(_) => Code::Overloaded,
            Self::UpstreamUnreachable(_) => Code::UpstreamUnreachable,
            Self::UpstreamTimeout => Code::UpstreamTimeout,
        }
    }

    /// The cause in full, for the audit log and `explain`. The client must never see this text.
    pub fn detail(&self) -> String {
        match self {
            Self::TokenInvalid { detail: Some(detail), .. } | Self::UpstreamUnreachable(detail) => {
                format!("{self}: {detail}")
            }
            Self::Revoked(source) => format!("{self}: {source}"),
            Self::Warranted(warrant) => format!("{self}: {warrant}"),
            Self::RequestMalformed(_)
            | Self::HeadTooLarge
            | Self::RequestTimeout
            | Self::PathAmbiguous(_)
            | Self::NoRoute
            | Self::TokenMissing
            | Self::TokenMalformed(_)
            | Self::TokenInvalid { detail: None, .. }
            | Self::TokenExpired(_)
            | Self::OutsideBinding
            | Self::OutsideRouteNetworks
            | Self::ScopeMissing { .. }
            | Self::ClaimMismatch(_)
            | Self::AreaRequired(_)
            | Self::StateUnavailable(_)
            | Self::Overloaded(_)
            | Self::UpstreamTimeout => self.to_string(),
        }
    }

    /// The warrant that refused the request, if a warrant did.
    pub fn warrant(&self) -> Option<&Warrant> {
        match self {
            Self::Warranted(warrant) => Some(warrant),
            Self::RequestMalformed(_)
            | Self::HeadTooLarge
            | Self::RequestTimeout
            | Self::PathAmbiguous(_)
            | Self::NoRoute
            | Self::TokenMissing
            | Self::TokenMalformed(_)
            | Self::TokenInvalid { .. }
            | Self::TokenExpired(_)
            | Self::Revoked(_)
            | Self::OutsideBinding
            | Self::OutsideRouteNetworks
            | Self::ScopeMissing { .. }
            | Self::ClaimMismatch(_)
            | Self::AreaRequired(_)
            | Self::StateUnavailable(_)
            | Self::Overloaded(_)
            | Self::UpstreamUnreachable(_)
            | Self::UpstreamTimeout => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::warrant::{Action, Predicate};

    #[test]
    fn the_operator_is_told_more_than_the_client() {
        let warranted = |action, line| {
            Denial::Warranted(Arc::new(Warrant {
                id: "w".into(),
                reason: Some("why".into()),
                action,
                expires: None,
                predicate: Predicate::Everything,
                source: "file".into(),
                line,
                issued_by: None,
                by_operator: false,
            }))
        };
        let revoked = "the token has been revoked";
        let denied = "the request is denied";
        let listed = Denial::Revoked(RevocationSource::InFile);
        let down = Denial::UpstreamUnreachable("reset".into());
        for (denial, code, told, withheld) in [
            (
                warranted(Action::Revoke, 3),
                Code::TokenRevoked,
                revoked,
                "warrant `w` (revoke, file:3): why",
            ),
            (
                warranted(Action::Deny, 0),
                Code::RequestDenied,
                denied,
                "warrant `w` (deny, file): why",
            ),
            (listed, Code::TokenRevoked, revoked, "it is listed in a revocation file"),
            (down, Code::UpstreamUnreachable, "the upstream could not be reached", "reset"),
        ] {
            assert_eq!((denial.code(), &*denial.to_string()), (code, told));
            assert_eq!(denial.detail(), format!("{told}: {withheld}"));
            assert_eq!(denial.warrant().is_some(), withheld.starts_with("warrant"));
            assert_eq!(code.blames_upstream(), told.contains("upstream"));
        }
    }
}
