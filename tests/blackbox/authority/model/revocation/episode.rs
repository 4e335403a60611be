//! One theft from start to end: the thief's random steps, the operator's step, and the checks.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::ending::{Ending, Incident};
use super::holder::Holder;
use super::operation::{Counterparts, Operation};
use super::start::{Origin, Start};
use super::token::{Form, Token};
use super::world::{LAG, LEEWAY, SIGNAL_TTL, World};
use crate::authority::model::replica::Replica;
use crate::support::json;

const STEPS: usize = 10;
/// The thief waits for the expiry of a token only if that takes at most this many seconds.
const LONGEST_WAIT: i64 = 1500;

/// The ways in which a thief ends a token, to hide the link to the tokens that came from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    RevokeSelf,
    RevokeOrphan,
    Logout,
    OauthRevoke,
    Expiry,
}

/// What has really happened, so that a run that tests nothing fails.
#[derive(Default)]
pub struct Coverage {
    pub operations: BTreeSet<Operation>,
    pub losses: BTreeSet<Loss>,
    /// The endings that were taken while a token that came from the stolen token was live.
    pub endings: BTreeSet<Ending>,
}

struct Episode<'a> {
    world: &'a World,
    start: Start,
    thief: Holder<'a>,
    /// The tokens that the thief has ended or used up. The thief rarely tries these again.
    given_up: BTreeSet<usize>,
    bystander_name: String,
    bystander: Vec<Token>,
    coverage: &'a mut Coverage,
}

impl Loss {
    pub const ALL: [Self; 5] =
        [Self::RevokeSelf, Self::RevokeOrphan, Self::Logout, Self::OauthRevoke, Self::Expiry];

    fn applies_to(self, token: &Token, now: i64) -> bool {
        match self {
            Self::RevokeSelf | Self::RevokeOrphan => token.form == Form::Service,
            // Any token of a session can log the session out, but the customer has to stay.
            Self::Logout => token.session.as_ref().is_some_and(|session| !session.is_customers),
            Self::OauthRevoke => !matches!(token.form, Form::Batch | Form::SecretId),
            Self::Expiry => (now..now + LONGEST_WAIT).contains(&token.rights.expires),
        }
    }
}

/// Runs an episode in which the user `name` is robbed. Returns a report if a promise was broken.
pub async fn run(
    world: &World,
    start: Start,
    ending: Ending,
    name: &str,
    rng: Rng,
    coverage: &mut Coverage,
) -> Option<String> {
    let mut thief = Holder::new(world, Counterparts::new(world).await, rng);
    let owner = thief.steal(start, name).await;
    let incident = Incident::note(world, ending, start, owner, thief.tokens[0].clone()).await;
    // If only one token is ended, the owner's other logins are the closest bystanders.
    let bystander_name =
        if ending.ends_the_user() { format!("{name}-neighbour") } else { name.into() };
    let mut episode = Episode {
        world,
        start,
        thief,
        given_up: BTreeSet::new(),
        bystander_name,
        bystander: Vec::new(),
        coverage,
    };
    episode.add_bystander().await;
    for step in 0..STEPS {
        world.advance(episode.thief.rng.i64(0..5));
        if step > 1 && episode.thief.rng.u8(..5) == 0 {
            episode.lose_a_token(ending).await;
        } else {
            episode.make_a_token().await;
        }
    }
    episode.end(&incident, ending).await;
    episode.thief.report(&format!("{name}: {start:?}, {ending:?}"))
}

impl Episode<'_> {
    async fn make_a_token(&mut self) {
        let mut operations = Operation::ALL;
        self.thief.rng.shuffle(&mut operations);
        // Some operations are rarely possible. Those that have not yet succeeded often go first.
        if self.thief.rng.u8(..3) == 0 {
            operations.sort_by_key(|operation| self.coverage.operations.contains(operation));
        }
        for operation in operations {
            // Without the policy for logins, the thief only sometimes tries to make one.
            let is_hopeless = operation.makes_a_login() && !self.start.origin.makes_logins();
            if is_hopeless && self.thief.rng.u8(..8) > 0 {
                continue;
            }
            let Some(source) = self.pick(|token| operation.takes(token.form)) else { continue };
            let is_greedy = self.thief.rng.u8(..6) == 0;
            if self.thief.attempt(operation, source, is_greedy).await {
                self.coverage.operations.insert(operation);
                if is_hopeless {
                    self.thief.faults.push(format!("#{source} made a login without the policy"));
                }
                if operation.spends_its_source() {
                    self.given_up.insert(source);
                }
            }
            return;
        }
    }

    async fn lose_a_token(&mut self, ending: Ending) {
        let now = self.world.now();
        let loss = self.thief.rng.choice(Loss::ALL).unwrap();
        // The thief keeps the newest token, and cuts the chain above it.
        let newest = self.thief.tokens.last().unwrap().secret.clone();
        // A gate can catch the stolen token only if that token is still live.
        let stolen = (ending == Ending::Interception).then(|| self.thief.tokens[0].secret.clone());
        let is_kept = |secret: &String| *secret == newest || Some(secret) == stolen.as_ref();
        let fits = |token: &Token| !is_kept(&token.secret) && loss.applies_to(token, now);
        let Some(index) = self.pick(fits) else { return };
        let Token { secret, rights, .. } = self.thief.tokens[index].clone();
        let at = self.world.any_replica(&mut self.thief.rng);
        let post = |path| at.api("POST", path);
        let request = match loss {
            Loss::RevokeSelf => post("/v1/auth/token/revoke-self").token(&secret),
            Loss::RevokeOrphan => {
                post("/v1/auth/token/revoke-orphan").token(&secret).json(json!({"token": secret}))
            }
            Loss::Logout => post("/authn/logout").token(&secret),
            Loss::OauthRevoke => post("/oauth/revoke").form(&[("token", &secret)]),
            Loss::Expiry => return self.wait_for_expiry(index, rights.expires).await,
        };
        let reply = request.await;
        self.thief.history.push(format!("{loss:?} with #{index}: {}", reply.outcome()));
        self.given_up.insert(index);
        if reply.status < 300 {
            self.coverage.losses.insert(loss);
        }
    }

    /// Other people's tokens expire too, so those people log in again afterwards.
    async fn wait_for_expiry(&mut self, index: usize, expires: i64) {
        self.check_bystander().await;
        let seconds = expires + LEEWAY + 1 - self.world.now();
        self.world.advance(seconds);
        self.thief.history.push(format!("{seconds} s pass, and #{index} expires"));
        for (index, token) in self.thief.tokens.iter().enumerate() {
            if token.form != Form::SecretId && token.rights.expires <= expires {
                self.given_up.insert(index);
            }
        }
        self.coverage.losses.insert(Loss::Expiry);
        self.thief.others = Counterparts::new(self.world).await;
        self.add_bystander().await;
    }

    /// Picks one of the thief's tokens that fits. Newer tokens are likelier, so that chains grow.
    fn pick(&mut self, fits: impl Fn(&Token) -> bool) -> Option<usize> {
        let tries_any = self.thief.rng.u8(..10) == 0;
        let is_open = |index: &usize| tries_any || !self.given_up.contains(index);
        let tokens = &self.thief.tokens;
        let fitting: Vec<_> =
            (0..tokens.len()).filter(is_open).filter(|&index| fits(&tokens[index])).collect();
        let first = self.thief.rng.choice(&fitting)?;
        let second = self.thief.rng.choice(&fitting)?;
        Some(*first.max(second))
    }

    /// The bystander uses the same provider, roles, courier and customer as the thief.
    async fn add_bystander(&mut self) {
        let others = self.thief.others.clone();
        let mut bystander = Holder::new(self.world, others, self.thief.rng.fork());
        bystander.log_in(Origin::FrontDesk, &self.bystander_name).await;
        bystander.follow(&[Operation::Exchange, Operation::OutsideJwtLogin]).await;
        let mut operations = Operation::ALL;
        bystander.rng.shuffle(&mut operations);
        let is_simple = |operation: &Operation| {
            !operation.spends_its_source()
                && !matches!(operation, Operation::OrphanBatch | Operation::AppRoleLogin)
        };
        for operation in operations.into_iter().filter(is_simple).take(3) {
            // One of the first four tokens is good for each of these operations.
            let source =
                bystander.tokens[..4].iter().rposition(|token| operation.takes(token.form));
            if !bystander.attempt(operation, source.unwrap(), false).await {
                bystander.faults.push(format!("{operation:?} is refused"));
            }
        }
        self.thief.faults.extend(bystander.report("the bystander:"));
        self.bystander = bystander.tokens;
        self.bystander.extend([bystander.others.customer, bystander.others.courier]);
    }

    async fn check_bystander(&mut self) {
        let at = self.world.any_replica(&mut self.thief.rng);
        for (index, token) in self.bystander.iter().enumerate() {
            if !self.thief.is_live(at, token).await {
                let form = token.form;
                self.thief
                    .faults
                    .push(format!("the bystander's token {index}, {form:?}, has ended"));
            }
        }
    }

    async fn has_live_derived_token(&self, at: &Replica) -> bool {
        for token in self.thief.tokens[1..].iter().rev() {
            if self.thief.is_live(at, token).await {
                return true;
            }
        }
        false
    }

    async fn end(&mut self, incident: &Incident, ending: Ending) {
        let at = self.world.any_replica(&mut self.thief.rng);
        let has_derived = self.has_live_derived_token(at).await;
        self.world.stall_other(at, LAG);
        match incident.end(self.world, at, ending).await {
            Ok(taken) => {
                self.thief.history.push(format!("{taken:?} is acknowledged"));
                if has_derived {
                    self.coverage.endings.insert(taken);
                }
            }
            Err(outcome) => {
                return self.thief.faults.push(format!("{ending:?} is refused: {outcome}"));
            }
        }
        // What ended the tokens may be forgotten sooner than the tokens would have expired. Trying
        // a token can intercept it, so in these episodes no token is tried before the wait.
        if self.thief.rng.u8(..4) == 0 {
            self.check_bystander().await;
            let seconds = (incident.stolen.rights.expires - self.world.now())
                .clamp(SIGNAL_TTL, LONGEST_WAIT)
                + 2 * LEEWAY;
            self.world.advance(seconds);
            self.thief.history.push(format!("{seconds} s pass"));
            self.thief.others = Counterparts::new(self.world).await;
            self.thief.expect_all_ended(at).await;
        } else {
            self.thief.expect_all_ended(at).await;
            self.check_bystander().await;
        }
    }
}
