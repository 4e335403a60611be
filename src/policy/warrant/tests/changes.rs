//! Tests a set of warrants while it changes and is merged.

use std::collections::BTreeMap;

use super::*;

/// There are few ids, so that steps often replace or lift a warrant that exists.
const IDS: usize = 40;

#[derive(Clone, Debug)]
enum Step {
    /// The warrants get consecutive ids, starting at this one.
    Add(usize, Vec<Warrant>),
    Lift(Vec<usize>),
    /// Lifts what has expired by this second, as the authority does.
    Expire(i64),
    StartMerge,
    /// Finishes the merge that was started first.
    FinishMerge,
    /// Builds the set anew, as a snapshot does.
    Replace,
}

/// A set, and a plain map that gets the same changes.
#[derive(Default)]
struct World {
    set: WarrantSet,
    model: BTreeMap<Box<str>, Arc<Warrant>>,
    merges: Vec<Merge>,
}

impl World {
    fn apply(&mut self, step: Step) {
        match step {
            Step::Add(first, warrants) => {
                let mut added = Vec::new();
                for (number, warrant) in (first..).zip(warrants) {
                    let warrant = Arc::new(Warrant { id: number.to_string().into(), ..warrant });
                    self.model.insert(warrant.id.clone(), warrant.clone());
                    added.push(warrant);
                }
                self.set.add(added);
            }
            Step::Lift(numbers) => {
                for number in numbers {
                    self.model.remove(number.to_string().as_str());
                    self.set.lift(&number.to_string());
                }
            }
            Step::Expire(second) => {
                let now = Time::from_seconds(second);
                for (id, _) in self.model.extract_if(.., |_, warrant| !warrant.in_force(now)) {
                    self.set.lift(&id);
                }
            }
            Step::StartMerge => self.merges.extend(self.set.plan_merge()),
            Step::FinishMerge => {
                if !self.merges.is_empty() {
                    self.set.finish_merge(self.merges.remove(0).run());
                }
            }
            Step::Replace => self.set = WarrantSet::new(self.model.values().cloned().collect()),
        }
    }
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        8 => (0..IDS, warrants(7)).prop_map(|(first, warrants)| Step::Add(first, warrants)),
        4 => vec(0..IDS, 1..8).prop_map(Step::Lift),
        1 => (0..6i64).prop_map(Step::Expire),
        4 => Just(Step::StartMerge),
        4 => Just(Step::FinishMerge),
        1 => Just(Step::Replace),
    ];
    vec(step, 1..50)
}

fn issued(set: WarrantSet) -> WarrantIndex {
    WarrantIndex { from_files: WarrantSet::default(), from_authority: set }
}

fn for_subject(number: usize) -> Arc<Warrant> {
    warrant(number, Action::Deny, field(TokenField::Subject, number)).into()
}

proptest! {
    #![proptest_config(seeded(100))]

    /// Each version is checked at the end, so a change that reached into an earlier clone fails too.
    #[test]
    fn every_version_of_a_set_agrees_with_evaluating_its_warrants(
        steps in steps(),
        requests in requests(3),
    ) {
        let mut world = World::default();
        let mut versions = Vec::new();
        for step in steps {
            let before = world.set.clone();
            world.apply(step);
            let is_kept = |old: &Arc<Warrant>| {
                world.set.get(&old.id).is_some_and(|new| Arc::ptr_eq(old, new))
            };
            assert!(before.iter().all(is_kept) || world.set.may_have_lifted_since(&before));
            versions.push((world.set.clone(), Vec::from_iter(world.model.values().cloned())));
        }
        for (set, warrants) in versions {
            assert_eq!([set.len(), set.iter().count()], [warrants.len(); 2]);
            for warrant in &warrants {
                assert!(Arc::ptr_eq(set.get(&warrant.id).unwrap(), warrant));
            }
            let index = issued(set);
            assert_agrees(&index, &warrants, &requests);
            let built_at_once = issued(WarrantSet::new(warrants));
            assert!(index.watches_responses_like(&built_at_once));
            assert_eq!(index.unindexed(), built_at_once.unindexed());
        }
    }
}

#[test]
fn a_change_indexes_few_warrants_again_and_leaves_few_segments() {
    const IN_FORCE: usize = 1024;
    const CHANGES: usize = 3 * IN_FORCE;
    let mut set = WarrantSet::new((0..IN_FORCE).map(for_subject).collect());
    // Makes a change, and returns the number of warrants in the segments that it has built.
    let mut indexed_by = |change: &dyn Fn(&mut WarrantSet)| {
        let before = set.clone();
        change(&mut set);
        assert!(set.segments().len() <= 11);
        assert!(
            set.segments().iter().map(|each| each.indexed_count()).sum::<usize>() < 2 * IN_FORCE
        );
        let is_old = |new| before.segments().iter().any(|old| old.shares_tables_with(new));
        set.segments().iter().filter(|new| !is_old(new)).map(|new| new.len()).sum::<usize>()
    };
    let mut merged = 0;
    for oldest in 0..CHANGES {
        assert_eq!(indexed_by(&|set| set.lift(&oldest.to_string())), 0);
        assert!(indexed_by(&|set| set.add(vec![for_subject(oldest + IN_FORCE)])) <= 5);
        merged += indexed_by(&WarrantSet::merge_now);
    }
    assert!(merged / CHANGES < 20, "{merged}");
}

#[test]
fn adding_and_merging_do_not_count_as_a_lift() {
    let mut set = WarrantSet::default();
    let before = set.clone();
    for number in 0..20 {
        set.add(vec![for_subject(number)]);
        set.merge_now();
    }
    assert!(!set.may_have_lifted_since(&before));
}

#[test]
fn matches_from_files_are_in_the_order_of_the_files_whichever_was_saved_last() {
    let at = |id, source: &str, line| {
        let warrant = warrant(id, Action::Deny, Predicate::Everything);
        Arc::new(Warrant { source: source.into(), line, ..warrant })
    };
    let mut index = WarrantIndex::new(vec![at("z", "b", 1), at("y", "b", 1), at("x", "b", 2)]);
    index.from_files.add(vec![at("w", "a", 9)]);
    let matches = Sample::get(json!({}), "/").at(0, |facts| index.matching(facts));
    assert_eq!(ids(matches.iter()), ["w", "z", "y", "x"]);
    assert_eq!(ids(index.in_files().into_iter()), ["w", "z", "y", "x"]);
}
