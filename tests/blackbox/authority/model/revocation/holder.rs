//! Somebody who holds tokens and makes more of them. Each new token is checked against its limit.

use fastrand::Rng;

use super::limits::limit;
use super::operation::{Attempt, Counterparts, Operation, secret_in};
use super::start::{Origin, Owner, Start, open_session};
use super::token::{Form, Rights, Session, Token};
use super::world::{World, admits};
use crate::authority::model::replica::Replica;
use crate::support::{Reply, claims_of, wait_until};

pub struct Holder<'a> {
    pub world: &'a World,
    pub others: Counterparts,
    pub rng: Rng,
    /// A token comes after its source.
    pub tokens: Vec<Token>,
    /// What has happened so far, in words. `#3` is the token at that index.
    pub history: Vec<String>,
    /// The promises that were broken.
    pub faults: Vec<String>,
}

impl Counterparts {
    pub async fn new(world: &World) -> Self {
        let secret = world.service("courier", "default").await;
        let courier =
            Token { form: Form::Service, secret, rights: Rights::default(), session: None };
        let mut customer =
            open_session(world, "customer", "customer@shop.example", &[]).await.remove(0);
        customer.session.as_mut().unwrap().is_customers = true;
        Self { courier, customer }
    }
}

impl<'a> Holder<'a> {
    pub fn new(world: &'a World, others: Counterparts, rng: Rng) -> Self {
        Self { world, others, rng, tokens: Vec::new(), history: Vec::new(), faults: Vec::new() }
    }

    /// Gets a first token for the user `name`.
    pub async fn log_in(&mut self, origin: Origin, name: &str) -> Owner {
        let (owner, tokens) = origin.issue(self.world, name, &mut self.rng).await;
        self.tokens.extend(tokens);
        owner
    }

    /// Plays the owner until the token of `start` exists, and then keeps only that token.
    pub async fn steal(&mut self, start: Start, name: &str) -> Owner {
        let owner = self.log_in(start.origin, name).await;
        self.follow(start.steps).await;
        let stolen = self.tokens.iter().rfind(|token| token.form == start.form).unwrap().clone();
        let networks = &stolen.rights.networks;
        self.history = vec![format!("#0 is the stolen token, with the networks {networks:?}")];
        self.tokens = vec![stolen];
        owner
    }

    /// Applies each operation to the newest token that it takes. Every operation must succeed.
    pub async fn follow(&mut self, steps: &[Operation]) {
        for &operation in steps {
            if !self.attempt(operation, self.newest_for(operation), false).await {
                self.faults.push(format!("{operation:?} is refused for a good token"));
            }
        }
    }

    pub fn newest_for(&self, operation: Operation) -> usize {
        let newest = self.tokens.iter().rposition(|token| operation.takes(token.form));
        newest.unwrap_or_else(|| panic!("no token for {operation:?} after {:#?}", self.history))
    }

    /// Tries an operation at any replica, and returns whether the operation succeeded.
    pub async fn attempt(&mut self, operation: Operation, source: usize, is_greedy: bool) -> bool {
        let at = self.world.any_replica(&mut self.rng);
        let attempt = Attempt { operation, source: &self.tokens[source], is_greedy };
        let reply = attempt.request(at, &self.others, &mut self.rng).await;
        let known = self.tokens.len();
        self.keep(operation, source, is_greedy, &reply);
        for index in known..self.tokens.len() {
            let token = &mut self.tokens[index];
            if matches!(token.form, Form::Service | Form::Batch) {
                token.rights = Rights::from_claims(&self.world.introspect(at, &token.secret).await);
            }
            let token = &self.tokens[index];
            let attempt = Attempt { operation, source: &self.tokens[source], is_greedy };
            let limit = limit(&attempt, token.form, &self.others, self.world.now());
            if let Some(excess) = token.rights.excess_over(&limit) {
                let rights = &token.rights;
                self.faults.push(format!("#{index} exceeds in {excess}: {rights:?} > {limit:?}"));
            }
            // This also makes the gate remember an opaque token.
            if token.form.is_for_gates() && !admits(at, &token.secret).await {
                self.faults.push(format!("#{index} was handed out, but the gate refuses it"));
            }
        }
        self.tokens.len() > known
    }

    /// Records the reply to an operation, and keeps the tokens in that reply.
    pub fn keep(&mut self, operation: Operation, source: usize, is_greedy: bool, reply: &Reply) {
        let manner = if is_greedy { ", asking for too much" } else { "" };
        let mut line = format!("{operation:?} with #{source}{manner}: {}", reply.outcome());
        if reply.status >= 500 {
            self.faults.push(line.clone());
        }
        if reply.status < 300 {
            let mut session = match operation {
                Operation::DelegateAsActor => self.others.customer.session.clone(),
                _ => self.tokens[source].session.clone(),
            };
            if operation.yields().contains(&Form::Refresh) {
                let entry = Rights::from_claims(&claims_of(&secret_in(reply, Form::Access)));
                let entry_expires = entry.expires;
                let rights = session.map_or(entry, |session| session.rights);
                session = Some(Session { rights, entry_expires, is_customers: false });
            }
            for &form in operation.yields() {
                line += &format!(", #{} {form:?}", self.tokens.len());
                let secret = secret_in(reply, form);
                let (rights, session) = match form {
                    Form::Access | Form::Delegated | Form::Refresh => {
                        (Rights::from_claims(&claims_of(&secret)), session.clone())
                    }
                    Form::Outside | Form::Leased => {
                        (Rights::from_claims(&claims_of(&secret)), None)
                    }
                    Form::Service | Form::Batch | Form::SecretId => (Rights::default(), None),
                };
                self.tokens.push(Token { form, secret, rights, session });
            }
        }
        self.history.push(line);
    }

    /// Whether a token still works, found out without using the token up.
    pub async fn is_live(&self, at: &Replica, token: &Token) -> bool {
        match token.form {
            Form::Refresh => self.world.introspect(at, &token.secret).await["active"] == true,
            Form::SecretId => {
                let attempt =
                    Attempt { operation: Operation::AppRoleLogin, source: token, is_greedy: false };
                attempt.request(at, &self.others, &mut Rng::with_seed(0)).await.status == 200
            }
            _ => admits(at, &token.secret).await,
        }
    }

    /// Checks that no token works after the replica `at` has acknowledged an ending.
    ///
    /// A token that a `revoke` warrant catches takes its descendants with it. So the newest token
    /// is tried first, or the check itself could end a token that the ending has missed.
    pub async fn expect_all_ended(&mut self, at: &Replica) {
        let other = self.world.other_replica(at);
        for index in (0..self.tokens.len()).rev() {
            let Token { form, secret, .. } = self.tokens[index].clone();
            let mut passes = Vec::new();
            if form.is_introspected() && self.world.introspect(at, &secret).await["active"] != false
            {
                passes.push("introspection".into());
            }
            // The other replica's authority gets no time to hear of the ending.
            let operations: Vec<_> =
                Operation::ALL.into_iter().filter(|op| op.takes(form)).collect();
            let operation = self.rng.choice(operations).unwrap();
            let attempt = Attempt { operation, source: &self.tokens[index], is_greedy: false };
            let reply = attempt.request(other, &self.others, &mut self.rng).await;
            if !(400..500).contains(&reply.status) {
                passes.push(format!("{operation:?} ({})", reply.outcome()));
            }
            if form.is_for_gates() && admits(at, &secret).await {
                passes.push("the gate".into());
            } else if form.is_for_gates() && other.api != at.api {
                let what = format!("the other gate to refuse #{index} of {:#?}", self.history);
                wait_until(&what, async || !admits(other, &secret).await).await;
            }
            if !passes.is_empty() {
                self.faults.push(format!("#{index} {form:?} passes {}", passes.join(" and ")));
            }
        }
    }

    /// Describes the faults together with the history. Returns `None` if there is no fault.
    pub fn report(&self, title: &str) -> Option<String> {
        if self.faults.is_empty() {
            return None;
        }
        let history = self.history.join("\n    ");
        let faults = self.faults.join("\n  FAULT: ");
        Some(format!("{title}\n    {history}\n  FAULT: {faults}\n"))
    }
}
