//! Counts the warrants that callers have issued, so that the authority's writer never looks through
//! all warrants. The authority's own warrants are not counted.

use foldhash::HashMap;

use crate::policy::warrant::Warrant;

#[derive(Default)]
pub struct WarrantCounts {
    /// The key is a warrant's name up to its id: `tenants/NAME/`, or nothing outside all tenants.
    by_operators: HashMap<Box<str>, usize>,
    /// The warrants of callers without rights over all warrants, with the same keys.
    by_others: HashMap<Box<str>, usize>,
    /// The `revoke` warrants, by the lease handle of the token that issued them.
    revoking: HashMap<Box<str>, usize>,
}

impl WarrantCounts {
    /// `prefix` is `tenants/NAME/`, or is empty for the warrants outside all tenants.
    pub fn issued_under(&self, prefix: &str, by_operator: bool) -> usize {
        let counts = if by_operator { &self.by_operators } else { &self.by_others };
        counts.get(prefix).copied().unwrap_or(0)
    }

    /// Whether the token with this lease handle has issued a `revoke` warrant.
    pub fn has_revoking_warrant(&self, handle: &str) -> bool {
        self.revoking.contains_key(handle)
    }

    pub(super) fn add(&mut self, warrant: &Warrant) {
        self.visit_counts(warrant, |counts, key| *counts.entry(key.into()).or_default() += 1);
    }

    pub(super) fn remove(&mut self, warrant: &Warrant) {
        self.visit_counts(warrant, |counts, key| match counts.get_mut(key) {
            Some(count) if *count > 1 => *count -= 1,
            Some(_) | None => {
                counts.remove(key);
            }
        });
    }

    /// Visits each map that counts `warrant`, with the warrant's key in that map.
    fn visit_counts(
        &mut self,
        warrant: &Warrant,
        visit: impl Fn(&mut HashMap<Box<str>, usize>, &str),
    ) {
        let Some(handle) = &warrant.issued_by else { return };
        let prefix = warrant.id.trim_end_matches(|character| character != '/');
        let counts = if warrant.by_operator { &mut self.by_operators } else { &mut self.by_others };
        visit(counts, prefix);
        if warrant.revokes() {
            visit(&mut self.revoking, handle);
        }
    }
}
