//! Spells email addresses and their domains in the one way in which they are compared.

use super::claim::Text;

/// Converts a domain to the one spelling in which tokens and warrants are compared.
pub fn fold_domain(domain: &str) -> Box<str> {
    domain.trim().trim_end_matches('.').to_lowercase().into()
}

/// Converts an email address to the one spelling in which tokens and warrants are compared.
pub fn fold_email(email: &str) -> Box<str> {
    // The domain is at the end, so an address is folded as its domain is.
    fold_domain(email)
}

pub(super) fn domain_of(email: &str) -> Option<Text> {
    email.rsplit_once('@').map(|(_, domain)| fold_domain(domain).into())
}
