//! Holds the warrants that the feed has delivered. Changes are collected, and then committed
//! together, so that requests see all changes of a batch or none.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::warrant_counts::WarrantCounts;
use crate::api_types::feed::IssuedWarrant;
use crate::config::{Problem, warrants};
use crate::policy::warrant::{Predicate, TokenField, Warrant, WarrantSet};

#[derive(Default)]
pub(super) struct FeedWarrants {
    /// The readable warrants, as of the last commit.
    pub set: WarrantSet,
    /// The counts of what is in `set`.
    pub counts: WarrantCounts,
    /// The changes since the last commit, by name. `None` takes a warrant out of `set`.
    pending: BTreeMap<Box<str>, Option<Arc<Warrant>>>,
    /// Why a warrant can't be read, by name.
    unreadable: BTreeMap<Box<str>, String>,
    /// The warrants as they arrived. Only a gate that saves its state keeps these.
    issued: BTreeMap<Box<str>, Arc<IssuedWarrant>>,
}

impl FeedWarrants {
    pub fn insert(&mut self, issued: IssuedWarrant, keep_issued: bool) {
        let name = Box::<str>::from(issued.name.as_str());
        let readable = match issued.parse() {
            Ok((warrant, _warnings)) => {
                self.unreadable.remove(&name);
                Some(Arc::new(warrant))
            }
            Err(problem) => {
                self.unreadable.insert(name.clone(), problem.cause);
                None
            }
        };
        if keep_issued {
            self.issued.insert(name.clone(), Arc::new(issued));
        }
        self.pending.insert(name, readable);
    }

    pub fn remove(&mut self, name: &str) {
        self.unreadable.remove(name);
        self.issued.remove(name);
        self.pending.insert(name.into(), None);
    }

    pub fn commit(&mut self) {
        let mut added = Vec::new();
        for (name, warrant) in std::mem::take(&mut self.pending) {
            if let Some(old) = self.set.get(&name) {
                self.counts.remove(old);
                self.set.lift(&name);
            }
            if let Some(warrant) = warrant {
                self.counts.add(&warrant);
                added.push(warrant);
            }
        }
        self.set.add(added);
    }

    /// Describes the first warrant that can't be read.
    pub fn problem(&self) -> Option<String> {
        let (name, cause) = self.unreadable.first_key_value()?;
        Some(format!(
            "this release can't read the warrant `{name}`, so tokens are refused: {cause}"
        ))
    }

    /// Returns every warrant that was kept as it arrived.
    pub fn issued(&self) -> Vec<Arc<IssuedWarrant>> {
        self.issued.values().cloned().collect()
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
