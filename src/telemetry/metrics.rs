//! Declares the metrics, except those in `traffic`, and renders all of them for Prometheus.
//!
//! Label values come from fixed lists or from the operator's config and warrants, never from a
//! request. So a client can't make the number of series grow.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use prometheus::core::Collector;
use prometheus::{
    Gauge, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

use super::traffic::{self, DecisionCount, Traffic};
use crate::policy::denial::Code;
use crate::policy::warrant::{Action, Warrant, WarrantIndex};

/// For each action, this many warrants get a series of their own. The rest share one series.
const MAX_WARRANT_SERIES: usize = 1000;

/// The usual reasons to end an open stream.
const STREAM_ENDINGS: [Code; 6] = [
    Code::TokenExpired,
    Code::TokenInvalid,
    Code::TokenRevoked,
    Code::RequestDenied,
    Code::RequestTimeout,
    Code::UpstreamTimeout,
];

pub struct Metrics {
    pub ready: IntGauge,
    pub restart_required: IntGauge,
    pub connections: IntGauge,
    pub connections_refused: IntCounter,
    pub streams: IntGauge,
    pub buffered_bytes: IntGauge,
    pub upstream_errors: IntCounterVec,
    pub streams_closed: IntCounterVec,
    pub cache_entries: IntGauge,
    pub cache_bytes: IntGauge,
    pub keys: IntGaugeVec,
    pub warrants: IntGaugeVec,
    pub warrants_unindexed: IntGauge,
    pub revocations: IntGaugeVec,
    pub revocation_list_full: IntGauge,
    pub interceptions: IntCounter,
    pub store_write_failures: IntCounter,
    pub store_unsaved: IntGauge,
    pub reloads: IntCounterVec,
    pub reload_failures: IntCounterVec,
    pub reload_failing: IntGaugeVec,
    pub feed_staleness: Gauge,
    pub feed_position: IntGauge,
    pub report_failures: IntCounter,
    pub authority_requests: IntCounterVec,
    pub(super) lines_dropped: IntCounterVec,
    warrant_hits: IntCounterVec,
    /// For each action, the warrants that have a series of their own.
    warrant_series: RwLock<[HashMap<Box<str>, IntCounter>; Action::ALL.len()]>,
    workers: Mutex<Vec<Arc<Traffic>>>,
    registry: Registry,
}

impl Metrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("bailiff");
        let gauge = |name, help| registered(&registry, IntGauge::with_opts(opts(name, help)));
        let counter = |name, help| registered(&registry, IntCounter::with_opts(opts(name, help)));
        let gauges =
            |name, label, help| registered(&registry, IntGaugeVec::new(opts(name, help), &[label]));
        let counters = |name, labels: &[&str], help| {
            registered(&registry, IntCounterVec::new(opts(name, help), labels))
        };
        let build = gauges("build_info", "version", "Always 1; the label holds the version.")?;
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let metrics = Self {
            ready: gauge("ready", "1 while /readyz answers 200.")?,
            restart_required: gauge(
                "restart_required",
                "1 if a config change waits for a restart.",
            )?,
            connections: gauge("connections", "Open client connections.")?,
            connections_refused: counter("connections_refused_total", "Connections over the cap.")?,
            streams: gauge("streams", "Open HTTP/2 streams of clients.")?,
            buffered_bytes: gauge("buffered_bytes", "Memory that is set aside for bodies.")?,
            upstream_errors: counters(
                "upstream_errors_total",
                &["reason"],
                "Requests that the upstream failed.",
            )?,
            streams_closed: counters(
                "streams_closed_total",
                &["reason"],
                "Open streams that the gate ended.",
            )?,
            cache_entries: gauge("token_cache_entries", "Tokens in the cache.")?,
            cache_bytes: gauge("token_cache_bytes", "The cache's use of its memory allowance.")?,
            keys: gauges("keys", "issuer", "Verification keys held.")?,
            warrants: gauges("warrants", "action", "Warrants in force.")?,
            warrants_unindexed: gauge(
                "warrants_unindexed",
                "Warrants evaluated on every request.",
            )?,
            revocations: gauges("revocations", "source", "Entries on the revocation list.")?,
            revocation_list_full: gauge("revocation_list_full", "1 if no more interceptions fit.")?,
            interceptions: counter("interceptions_total", "Tokens that warrants have revoked.")?,
            store_write_failures: counter(
                "store_write_failures_total",
                "Failed writes to the store.",
            )?,
            store_unsaved: gauge(
                "store_unsaved",
                "Interceptions that a failed write left in memory only.",
            )?,
            reloads: counters("reloads_total", &["source"], "Changes applied.")?,
            reload_failures: counters("reload_failures_total", &["source"], "Changes refused.")?,
            reload_failing: gauges(
                "reload_failing",
                "source",
                "1 while the last good state stands in.",
            )?,
            feed_staleness: registered(
                &registry,
                Gauge::with_opts(opts(
                    "feed_staleness_seconds",
                    "Time since the gate last had all of the authority's changes.",
                )),
            )?,
            feed_position: gauge(
                "feed_position",
                "The last entry of the change log that is in force.",
            )?,
            report_failures: counter(
                "feed_report_failures_total",
                "Reports that did not reach the authority.",
            )?,
            authority_requests: counters(
                "authority_requests_total",
                &["status"],
                "Requests to the authority.",
            )?,
            lines_dropped: counters(
                "log_lines_dropped_total",
                &["log"],
                "Lines that could not be written.",
            )?,
            warrant_hits: counters(
                "warrant_hits_total",
                &["warrant", "action"],
                "Requests that a warrant matched.",
            )?,
            warrant_series: RwLock::default(),
            workers: Mutex::default(),
            registry,
        };
        // Prometheus sees no increase in a series that first appears at 1.
        for code in Code::ALL.iter().filter(|code| code.blames_upstream()) {
            metrics.upstream_errors.with_label_values(&[code.name()]);
        }
        for code in STREAM_ENDINGS {
            metrics.streams_closed.with_label_values(&[code.name()]);
        }
        Ok(metrics)
    }

    /// Makes the counters for one more worker.
    pub fn traffic(&self) -> Arc<Traffic> {
        let traffic = Arc::<Traffic>::default();
        self.workers.lock().push(traffic.clone());
        traffic
    }

    pub fn warrant_hit(&self, warrant: &Warrant) {
        let Warrant { id, action, .. } = warrant;
        if let Some(hits) = self.warrant_series.read()[*action as usize].get(id) {
            hits.inc();
            return;
        }
        let series = &mut self.warrant_series.write()[*action as usize];
        let has_room = series.len() < MAX_WARRANT_SERIES;
        let label = if has_room { id } else { "(other)" };
        let hits = self.warrant_hits.with_label_values(&[label, action.name()]);
        hits.inc();
        if has_room {
            series.insert(id.clone(), hits);
        }
    }

    /// Removes the series of every warrant that is not in `warrants`.
    pub fn retain_warrant_series(&self, warrants: &WarrantIndex) {
        for action in Action::ALL {
            let series = &mut self.warrant_series.write()[action as usize];
            for (id, _hits) in series.extract_if(|id, _hits| !warrants.contains(id, action)) {
                // This fails only if the series is gone already.
                let _ = self.warrant_hits.remove_label_values(&[&*id, action.name()]);
            }
        }
    }

    /// Returns the counts that a gate reports to its authority: `decision:REASON` and `warrant:ID`.
    pub fn totals(&self) -> HashMap<String, u64> {
        let mut totals = HashMap::default();
        let decisions = traffic::decisions(&self.workers.lock());
        for DecisionCount { reason, count, .. } in decisions {
            totals.insert(format!("decision:{reason}"), count);
        }
        for (id, hits) in self.warrant_series.read().iter().flatten() {
            *totals.entry(format!("warrant:{id}")).or_default() += hits.get();
        }
        totals
    }

    /// Renders every metric in Prometheus's text format.
    pub fn render(&self) -> prometheus::Result<String> {
        let mut families = traffic::families(&self.workers.lock());
        families.extend(self.registry.gather());
        TextEncoder::new().encode_to_string(&families)
    }
}

fn registered<M>(registry: &Registry, metric: prometheus::Result<M>) -> prometheus::Result<M>
where
    M: Collector + Clone + 'static,
{
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
