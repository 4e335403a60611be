//! Counts and times requests.
//!
//! Every request adds to these numbers. The `prometheus` crate's counters would be shared by all
//! workers, which would then compete for the same cache lines. So each worker has its own
//! [`Traffic`], and the numbers are summed when they are scraped.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prometheus::proto::{Bucket, Counter, Histogram, LabelPair, Metric, MetricFamily, MetricType};

use crate::policy::denial::Code;

/// The upper bounds of the two histograms' buckets, in microseconds.
const DECISION_MICROS: [u64; 10] = [1, 2, 5, 10, 25, 50, 100, 250, 1_000, 10_000];
const REQUEST_MICROS: [u64; 13] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 5_000_000,
    30_000_000,
];

/// One worker's numbers. The alignment keeps other data out of their cache lines.
#[derive(Default)]
#[repr(align(128))]
pub struct Traffic {
    allowed: AtomicU64,
    public: AtomicU64,
    refused: [AtomicU64; Code::ALL.len()],
    cache_hits: AtomicU64,
    cache_misses: AtomicU64,
    decision_time: Timings,
    request_time: Timings,
}

#[derive(Clone, Copy)]
pub enum Outcome {
    Allowed,
    Public,
    Refused(Code),
}

#[derive(Default)]
struct Timings {
    /// One count for each bound of the longer list, and one for the times beyond the last bound.
    buckets: [AtomicU64; REQUEST_MICROS.len() + 1],
    /// The sum of all times.
    nanos: AtomicU64,
}

/// One series of `decisions_total`.
pub(super) struct DecisionCount {
    pub decision: &'static str,
    pub reason: &'static str,
    pub count: u64,
}

impl Traffic {
    pub fn decided(&self, outcome: Outcome, took: Duration) {
        self.counter(outcome).fetch_add(1, Relaxed);
        self.decision_time.observe(&DECISION_MICROS, took);
    }

    pub fn answered(&self, took: Duration) {
        self.request_time.observe(&REQUEST_MICROS, took);
    }

    pub fn verified(&self, from_cache: bool) {
        let counter = if from_cache { &self.cache_hits } else { &self.cache_misses };
        counter.fetch_add(1, Relaxed);
    }

    fn counter(&self, outcome: Outcome) -> &AtomicU64 {
        match outcome {
            Outcome::Allowed => &self.allowed,
            Outcome::Public => &self.public,
            Outcome::Refused(code) => &self.refused[code as usize],
        }
    }
}

impl Timings {
    fn observe(&self, bounds: &[u64], took: Duration) {
        let nanos = took.as_nanos() as u64;
        let bucket = bounds.iter().take_while(|&&micros| micros * 1000 < nanos).count();
        self.buckets[bucket].fetch_add(1, Relaxed);
        self.nanos.fetch_add(nanos, Relaxed);
    }
}

/// Sums the workers' counts for each decision and reason.
pub(super) fn decisions(workers: &[Arc<Traffic>]) -> Vec<DecisionCount> {
    let series = |decision, reason, outcome| {
        let count = sum(workers, |worker| worker.counter(outcome));
        DecisionCount { decision, reason, count }
    };
    let mut all = vec![
        series("allow", "allowed", Outcome::Allowed),
        series("allow", "public", Outcome::Public),
    ];
    for &code in Code::ALL.iter().filter(|code| !code.blames_upstream()) {
        all.push(series("deny", code.name(), Outcome::Refused(code)));
    }
    all
}

/// Sums the workers' numbers into metrics that Prometheus can scrape.
pub(super) fn families(workers: &[Arc<Traffic>]) -> Vec<MetricFamily> {
    let decisions = decisions(workers).into_iter().map(|series| {
        counter(&[("decision", series.decision), ("reason", series.reason)], series.count)
    });
    vec![
        family(
            "decisions_total",
            "Requests, by decision and reason.",
            MetricType::COUNTER,
            decisions.collect(),
        ),
        family(
            "token_cache_hits_total",
            "Tokens accepted from the cache.",
            MetricType::COUNTER,
            vec![counter(&[], sum(workers, |worker| &worker.cache_hits))],
        ),
        family(
            "token_cache_misses_total",
            "Tokens accepted by checking their signature.",
            MetricType::COUNTER,
            vec![counter(&[], sum(workers, |worker| &worker.cache_misses))],
        ),
        family(
            "decision_duration_seconds",
            "Time from a request's head to the decision.",
            MetricType::HISTOGRAM,
            vec![histogram(workers, |worker| &worker.decision_time, &DECISION_MICROS)],
        ),
        family(
            "request_duration_seconds",
            "Time from a request's head to its response's head.",
            MetricType::HISTOGRAM,
            vec![histogram(workers, |worker| &worker.request_time, &REQUEST_MICROS)],
        ),
    ]
}

fn sum(workers: &[Arc<Traffic>], number: impl Fn(&Traffic) -> &AtomicU64) -> u64 {
    workers.iter().map(|worker| number(worker).load(Relaxed)).sum()
}

fn family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("bailiff_{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}

fn counter(labels: &[(&str, &str)], value: u64) -> Metric {
    let label = |&(name, value): &(&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    };
    let mut counter = Counter::default();
    counter.set_value(value as f64);
    let mut metric = Metric::from_label(labels.iter().map(label).collect());
    metric.set_counter(counter);
    metric
}

fn histogram(
    workers: &[Arc<Traffic>],
    timings: fn(&Traffic) -> &Timings,
    bounds: &[u64],
) -> Metric {
    let nanos = sum(workers, |worker| &timings(worker).nanos);
    let count_in = |bucket: usize| sum(workers, |worker| &timings(worker).buckets[bucket]);
    let mut buckets = Vec::new();
    let mut cumulative = 0;
    for (index, &micros) in bounds.iter().enumerate() {
        cumulative += count_in(index);
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(micros as f64 / 1e6);
        bucket.set_cumulative_count(cumulative);
        buckets.push(bucket);
    }
    let beyond_last_bound = count_in(bounds.len());

    let mut histogram = Histogram::default();
    histogram.set_bucket(buckets);
    histogram.set_sample_count(cumulative + beyond_last_bound);
    histogram.set_sample_sum(nanos as f64 / 1e9);
    let mut metric = Metric::default();
    metric.set_histogram(histogram);
    metric
}
