//! Races each operation against each kind of ending. On PostgreSQL, the two go to different
//! replicas.
//!
//! Either side may win. Whatever was handed out must be dead once the ending is acknowledged.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::{join, join_all};

use super::ending::{Ending, Incident, acknowledged};
use super::holder::Holder;
use super::operation::{Attempt, Counterparts, Operation};
use super::start::{Origin, STARTS, Start};
use super::token::Form;
use super::world::{LAG, World};
use super::{assert_no_faults, seed};

/// Each request of a race leaves after a random delay of up to this long, so that the order varies.
const SPREAD_MICROS: u64 = 4000;
const RACING_REQUESTS: usize = 2;

/// Each row is one kind of ending. The seed chooses which of its variants an operation meets.
const RIVALS: [&[Rival]; 6] = [
    &[
        Rival::Operator(Ending::ByToken),
        Rival::Operator(Ending::ByTokenId),
        Rival::Operator(Ending::ByRevocationId),
        Rival::Operator(Ending::ByAccessor),
    ],
    &[Rival::Operator(Ending::Interception)],
    &[Rival::Operator(Ending::Lock), Rival::Operator(Ending::LockByEmail)],
    &[Rival::Operator(Ending::UserLogout), Rival::Operator(Ending::LockAndUnlock)],
    &[Rival::Operator(Ending::ProviderEndsSession), Rival::Operator(Ending::ProviderEndsUser)],
    &[Rival::RevokeSelf, Rival::Logout],
];

/// What an operation races against.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Rival {
    Operator(Ending),
    /// The holder's `revoke-self`, which spares orphans and logins.
    RevokeSelf,
    /// The holder's `/authn/logout`.
    Logout,
}

impl Rival {
    fn applies_to(self, start: Start, operation: Operation) -> bool {
        match self {
            Self::Operator(ending) => ending.applies_to(start),
            Self::RevokeSelf => {
                start.form == Form::Service
                    && !start.origin.makes_logins()
                    && !operation.makes_an_orphan()
            }
            Self::Logout => start.form == Form::Refresh && !operation.makes_an_orphan(),
        }
    }
}

#[tokio::test]
async fn nothing_that_races_an_ending_outlives_it() {
    // With exclusive areas, an area change would itself end the token that the rival is to end.
    let world = World::start("additive").await;
    let others = Counterparts::new(&world).await;
    let mut rng = Rng::with_seed(seed());
    let mut reports = Vec::new();
    let mut number = 0;
    for kind in RIVALS {
        for operation in Operation::ALL {
            let mut variants = kind.to_vec();
            rng.shuffle(&mut variants);
            let planned = variants
                .into_iter()
                .find_map(|rival| Some((rival, plan(rival, operation, &mut rng)?)));
            let Some((rival, (start, steps))) = planned else {
                let is_revocation = kind.contains(&Rival::Operator(Ending::ByToken));
                assert!(!is_revocation, "no start leads to {operation:?}");
                continue;
            };
            number += 1;
            let name = format!("racer-{number}");
            let mut thief = Holder::new(&world, others.clone(), rng.fork());
            println!("{name}: {start:?}, {steps:?}, {rival:?}");
            race(&mut thief, &name, start, &steps, rival).await;
            reports.extend(thief.report(&format!("{name}: {start:?}, {rival:?}")));
        }
    }
    world.finish().await;
    assert_no_faults(&reports);
}

/// Picks a start from which few steps lead to the operation. The operation is the last step.
fn plan(rival: Rival, operation: Operation, rng: &mut Rng) -> Option<(Start, Vec<Operation>)> {
    let mut plans = Vec::new();
    for &start in STARTS {
        // A password is slow to check, and only the operator's tokens may create an orphan batch
        // token.
        let is_unfit = start.origin == Origin::Userpass
            || (operation == Operation::OrphanBatch
                && !(matches!(start.origin, Origin::Operator | Origin::LoginService)
                    && start.form == Form::Service));
        if !is_unfit && rival.applies_to(start, operation) {
            plans.extend(steps_to(operation, start).map(|steps| (start, steps)));
        }
    }
    // One step more than the fewest lets the race also be about a token that was not itself named.
    let fewest = plans.iter().map(|(_, steps)| steps.len()).min()?;
    plans.retain(|(_, steps)| steps.len() <= fewest + 1);
    rng.choice(plans)
}

/// Finds the shortest chain of operations from the stolen token that ends with `goal`.
fn steps_to(goal: Operation, start: Start) -> Option<Vec<Operation>> {
    const LONGEST_CHAIN: usize = 3;
    let mut chains = vec![(start.form, Vec::new())];
    for _ in 0..LONGEST_CHAIN {
        let mut longer = Vec::new();
        for (form, steps) in chains {
            for operation in Operation::ALL {
                if !operation.takes(form)
                    || (operation.makes_a_login() && !start.origin.makes_logins())
                {
                    continue;
                }
                let steps = [steps.as_slice(), &[operation]].concat();
                if operation == goal {
                    return Some(steps);
                }
                longer.extend(operation.yields().iter().map(|&form| (form, steps.clone())));
            }
        }
        chains = longer;
    }
    None
}

async fn race(thief: &mut Holder<'_>, name: &str, start: Start, steps: &[Operation], rival: Rival) {
    let world = thief.world;
    let owner = thief.steal(start, name).await;
    let ending = match rival {
        Rival::Operator(ending) => ending,
        Rival::RevokeSelf | Rival::Logout => Ending::ByToken,
    };
    let stolen = thief.tokens[0].secret.clone();
    let incident = Incident::note(world, ending, start, owner, thief.tokens[0].clone()).await;
    let operation = *steps.last().unwrap();
    let is_spending = operation.spends_its_source();
    // The operation succeeds once beforehand, so that the race is not lost for another reason.
    thief.follow(&steps[..steps.len() - 1]).await;
    let mut source = thief.newest_for(operation);
    thief.follow(&[operation]).await;
    if is_spending {
        source = thief.newest_for(operation);
    }

    let at = world.any_replica(&mut thief.rng);
    if thief.rng.bool() {
        world.stall_other(at, LAG);
    }
    let mut requests = Vec::new();
    // A second use of a refresh token would end the session, and so hide a fault.
    for _ in 0..if is_spending { 1 } else { RACING_REQUESTS } {
        let attempt = Attempt { operation, source: &thief.tokens[source], is_greedy: false };
        let request = attempt.request(world.other_replica(at), &thief.others, &mut thief.rng);
        requests.push(delayed(thief.rng.u64(..SPREAD_MICROS), request));
    }
    let by_holder = async |path| acknowledged(at.api("POST", path).token(&stolen).await);
    let end = delayed(thief.rng.u64(..SPREAD_MICROS), async {
        match rival {
            Rival::Operator(ending) => incident.end(world, at, ending).await.map(drop),
            Rival::RevokeSelf => by_holder("/v1/auth/token/revoke-self").await,
            Rival::Logout => by_holder("/authn/logout").await,
        }
    });
    let (replies, ended) = join(join_all(requests), end).await;

    thief.history.push(format!("{rival:?} races the following"));
    for reply in &replies {
        thief.keep(operation, source, false, reply);
    }
    match ended {
        Ok(()) => thief.expect_all_ended(at).await,
        Err(outcome) => thief.faults.push(format!("{rival:?} is refused: {outcome}")),
    }
}

async fn delayed<T>(micros: u64, work: impl IntoFuture<Output = T>) -> T {
    tokio::time::sleep(Duration::from_micros(micros)).await;
    work.await
}
