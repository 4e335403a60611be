//! Checks that a revocation ends everything that came from the token.
//!
//! A thief starts with one token (`start.rs`), and applies random operations that yield tokens
//! (`operation.rs`). In between, the thief ends some of those tokens, or lets them expire. Then the
//! operator takes the runbook's step (`ending.rs`). These promises must hold:
//!
//! - No token of the thief passes a gate or the authority.
//! - No token ever had more than its source and the configured grants (`limits.rs`).
//! - A bystander who uses the same services and roles is untouched.
//!
//! A failure prints each step of the episodes that broke a promise. `routes.rs` keeps the list of
//! operations complete, and `races.rs` runs the operations at the same time as the endings.

mod ending;
mod episode;
mod holder;
mod lag;
mod limits;
mod operation;
mod races;
mod routes;
mod start;
mod token;
mod world;

use ending::Ending;
use episode::{Coverage, Loss};
use fastrand::Rng;
use operation::Operation;
use start::{STARTS, Start};
use world::World;

const AREA_MODES: [&str; 2] = ["exclusive", "additive"];
const STARTS_PER_ENDING: usize = 6;

#[tokio::test]
async fn a_thief_keeps_nothing_and_a_bystander_loses_nothing() {
    let mut rng = Rng::with_seed(seed());
    let cases = choose_cases(&mut rng);

    let mut coverage = Coverage::default();
    let mut reports = Vec::new();
    for (area_mode, cases) in AREA_MODES.into_iter().zip(cases.chunks(cases.len().div_ceil(2))) {
        let world = World::start(area_mode).await;
        for (number, &(start, ending)) in cases.iter().enumerate() {
            let name = format!("{area_mode}-{number}");
            reports.extend(
                episode::run(&world, start, ending, &name, rng.fork(), &mut coverage).await,
            );
        }
        world.finish().await;
    }
    assert_no_faults(&reports);
    assert_eq!(coverage.operations, Operation::ALL.into());
    assert_eq!(coverage.losses, Loss::ALL.into());
    assert_eq!(coverage.endings, Ending::ALL.into());
}

/// Every start is revoked by its token. To keep the test quick, each other ending gets only some of
/// its starts, and the seed chooses which.
fn choose_cases(rng: &mut Rng) -> Vec<(Start, Ending)> {
    let mut cases = Vec::new();
    for ending in Ending::ALL {
        let mut starts: Vec<_> = STARTS.iter().filter(|&&start| ending.applies_to(start)).collect();
        rng.shuffle(&mut starts);
        if ending != Ending::ByToken {
            starts.truncate(STARTS_PER_ENDING);
        }
        cases.extend(starts.into_iter().map(|&start| (start, ending)));
    }
    rng.shuffle(&mut cases);
    cases
}

fn seed() -> u64 {
    std::env::var("BAILIFF_TEST_SEED").map_or(1, |seed| seed.parse().unwrap())
}

#[track_caller]
fn assert_no_faults(reports: &[String]) {
    let count = reports.len();
    assert!(count == 0, "{}\n{count} episodes failed with the seed {}", reports.join("\n"), seed());
}
