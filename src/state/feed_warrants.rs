//! Holds the warrants that the feed has delivered, by name. Requests read only the index that is
//! built from them.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::api_types::feed::IssuedWarrant;
use crate::config::{Problem, warrants};
use crate::policy::warrant::{Predicate, TokenField, Warrant, WarrantIndex};

#[derive(Default)]
pub(super) struct FeedWarrants(BTreeMap<String, Entry>);

struct Entry {
    /// The warrant, or the reason why it can't be read.
    parsed: Result<Arc<Warrant>, String>,
    /// The warrant as it arrived. Only a gate that saves its state keeps this.
    issued: Option<Arc<IssuedWarrant>>,
}

impl FeedWarrants {
    pub fn insert(&mut self, issued: IssuedWarrant, keep_issued: bool) {
        let parsed = match issued.parse() {
            Ok((warrant, _warnings)) => Ok(Arc::new(warrant)),
            Err(problem) => Err(problem.cause),
        };
        let name = issued.name.clone();
        self.0.insert(name, Entry { parsed, issued: keep_issued.then(|| Arc::new(issued)) });
    }

    pub fn remove(&mut self, name: &str) {
        self.0.remove(name);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Describes the first warrant that can't be read.
    pub fn problem(&self) -> Option<String> {
        self.0.iter().find_map(|(name, entry)| {
            let cause = entry.parsed.as_ref().err()?;
            Some(format!(
                "this release can't read the warrant `{name}`, so tokens are refused: {cause}"
            ))
        })
    }

    pub fn index(&self) -> WarrantIndex {
        let readable = self.0.values().filter_map(|entry| entry.parsed.as_ref().ok());
        WarrantIndex::from_authority(readable.cloned().collect())
    }

    /// Returns every warrant as it arrived, or `None` if they were not kept.
    pub fn issued(&self) -> Option<Vec<Arc<IssuedWarrant>>> {
        self.0.values().map(|entry| entry.issued.clone()).collect()
    }
}

impl IssuedWarrant {
    /// Returns the warrant, confined to its tenant, and the warnings about it.
    pub fn parse(&self) -> Result<(Warrant, Vec<Problem>), Problem> {
        let (mut warrant, warnings) = warrants::parse_one(self.definition().get())?;
        if let Some(tenant) = &self.tenant {
            let confined =
                Predicate::Field(TokenField::Tenant, [tenant.as_str()].into_iter().collect());
            warrant.predicate = Predicate::All([confined, warrant.predicate].into());
        }
        warrant.id = self.name.as_str().into();
        warrant.issued_by = self.token.as_deref().map(Box::from);
        warrant.by_operator = self.by_operator == Some(true);
        Ok((warrant, warnings))
    }
}
