//! Tells an access token from the other tokens that an issuer signs with the same key.

use crate::policy::claim::{Claim, Claims};
use crate::policy::denial::Denial;

/// The claims in which Keycloak, Cognito and the common web frameworks say what a token is for.
const KIND_CLAIMS: [&str; 4] = ["typ", "token_use", "token_type", "type"];

/// The values, in those claims or in the header's `typ`, that mark a token as not for access.
const OTHER_KINDS: [&str; 6] =
    ["refresh", "refresh_token", "refreshtoken", "refresh-token", "offline", "logout"];

/// What the caller wants to use a token for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Access,
    /// One of the authority's own refresh tokens.
    Refresh,
}

impl Purpose {
    /// The `typ` that the authority puts into the header of such a token.
    pub const fn media_type(self) -> &'static str {
        match self {
            Self::Access => "at+jwt",
            Self::Refresh => "refresh+jwt",
        }
    }

    pub fn check(self, header: &Claims, claims: &Claims) -> Result<(), Denial> {
        match self {
            Self::Access => check_access_token(header, claims),
            Self::Refresh if header.text("typ") == Some(self.media_type()) => Ok(()),
            Self::Refresh => Err(Denial::invalid("this is not a refresh token")),
        }
    }
}

/// Many issuers don't mark their access tokens, so this can only look for the marks of other kinds.
fn check_access_token(header: &Claims, claims: &Claims) -> Result<(), Denial> {
    let is_other_kind =
        |kind: &str| OTHER_KINDS.iter().any(|other| other.eq_ignore_ascii_case(kind));
    let is_other = header.text("typ").is_some_and(|typ| is_other_kind(typ) || is_other_media_type(typ))
        || KIND_CLAIMS.iter().filter_map(|name| claims.text(name)).any(is_other_kind)
        // This claim marks a security event token (RFC 8417), and a logout token is one of those.
        || matches!(claims.get("events"), Some(Claim::Object(_)));
    if is_other {
        return Err(Denial::invalid(
            "this is a refresh, logout or event token, not an access token",
        ));
    }
    Ok(())
}

/// Under explicit typing (RFC 8725, section 3.11), `at+jwt` is the only type of an access token.
fn is_other_media_type(typ: &str) -> bool {
    let is_access = typ.eq_ignore_ascii_case("at+jwt") || ends_with_ignoring_case(typ, "/at+jwt");
    ends_with_ignoring_case(typ, "+jwt") && !is_access
}

fn ends_with_ignoring_case(text: &str, suffix: &str) -> bool {
    let Some(start) = text.len().checked_sub(suffix.len()) else {
        return false;
    };
    text.as_bytes()[start..].eq_ignore_ascii_case(suffix.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(header: &str, claims: &str) -> bool {
        let parse = |json: &str| Claims::parse(json.as_bytes()).unwrap();
        check_access_token(&parse(header), &parse(claims)).is_ok()
    }

    #[test]
    fn only_access_tokens_pass() {
        for typ in ["JWT", "jwt", "JOSE", "at+jwt", "at+JWT", "application/at+jwt"] {
            assert!(passes(&format!(r#"{{"typ":"{typ}"}}"#), r#"{"typ":"Bearer"}"#), "{typ}");
        }
        for typ in ["logout+jwt", "application/secevent+JWT", "dpop+jwt", "chat+jwt", "refresh"] {
            assert!(!passes(&format!(r#"{{"typ":"{typ}"}}"#), "{}"), "{typ}");
        }
        for claims in [r#"{"typ":"Offline"}"#, r#"{"token_type":"refresh"}"#, r#"{"events":{}}"#] {
            assert!(!passes("{}", claims), "{claims}");
        }
    }
}
