//! Applies changes to files while the gate runs, and says what happened.

use std::path::Path;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::certificates::Certificates;
use super::config_file::ConfigFile;
use super::inputs::Inputs;
use super::load::Loaded;
use super::source::Source;
use super::watched_file::ReloadPass;
use crate::config::{FileProblem, Startup};
use crate::policy::warrant::WarrantIndex;
use crate::state::{PruningClock, Snapshot, State};
use crate::telemetry::audit::{Event, Reloaded};

pub struct Reloader {
    state: Arc<State>,
    started_with: Startup,
    config_file: ConfigFile,
    active: Inputs,
    /// A new config that waits for its files to become good, or its keys to arrive.
    candidate: Option<Inputs>,
    certificates: Certificates,
    reported: Vec<Arc<FileProblem>>,
    /// Replaced snapshots, kept until no request uses them so that no request has to free them.
    retired: Vec<Arc<Snapshot>>,
    clock: PruningClock,
    /// Where remote keys are fetched.
    runtime: Handle,
}

impl Reloader {
    pub fn new(loaded: Loaded, state: Arc<State>) -> Self {
        let Loaded { config_file, inputs, certificates, warnings, .. } = loaded;
        let metrics = &state.telemetry.metrics;
        for source in Source::ALL.map(|source| [source.name()]) {
            metrics.reloads.with_label_values(&source);
            metrics.reload_failures.with_label_values(&source);
            metrics.reload_failing.with_label_values(&source);
        }
        warn_of(&warnings);
        Self {
            started_with: inputs.config.startup.clone(),
            clock: PruningClock::new((state.clock)()),
            state,
            config_file,
            active: inputs,
            candidate: None,
            certificates,
            reported: Vec::new(),
            retired: Vec::new(),
            runtime: Handle::current(),
        }
    }

    pub(super) fn refresh(&mut self, pass: &mut ReloadPass) {
        let now = self.clock.read((self.state.clock)());
        let mut changed = self.active.refresh(pass, now);
        if let Some(config) = self.config_file.refresh(pass) {
            self.candidate =
                Some(Inputs::new(config, self.state.feed.issuer.clone(), Some(&self.active)));
        }
        let mut obstacles = None;
        if let Some(candidate) = &mut self.candidate {
            // The active inputs have just read whatever the two share.
            let forced = std::mem::take(&mut pass.forced);
            let also_changed = candidate.refresh(pass, now);
            pass.forced = forced;
            candidate.fetchers().for_each(|fetcher| fetcher.start(&self.runtime));
            obstacles = candidate.obstacles(&self.active);
            pass.unsettled |= obstacles.as_ref().is_some_and(Vec::is_empty);
            if obstacles.is_none()
                && let Some(candidate) = self.candidate.take()
            {
                self.active = candidate;
                changed.extend(also_changed.into_iter().chain([Source::Config]));
                self.state.telemetry.set_log_level(self.active.config.log_level);
                self.note_restart();
            }
        }
        if self.certificates.refresh(pass) {
            changed.push(Source::Certificates);
        }
        self.retired.retain(|snapshot| Arc::strong_count(snapshot) > 1);
        if !changed.is_empty() || !self.active.has_revocations_of(&self.state.snapshot.load()) {
            self.publish();
        }
        warn_of(&pass.warnings);
        self.report(&changed, obstacles.unwrap_or_default());
    }

    pub(super) fn folders(&self) -> impl Iterator<Item = &Path> {
        let inputs = [&self.active].into_iter().chain(&self.candidate);
        (self.config_file.0.folders())
            .chain(inputs.flat_map(Inputs::folders))
            .chain(self.certificates.folders())
    }

    fn publish(&mut self) {
        let fresh = self.active.snapshot();
        let old = self.state.publish(|old| Snapshot {
            warrants: WarrantIndex::combined(&fresh.warrants, &old.warrants),
            ..fresh
        });
        self.retired.push(old);
    }

    fn note_restart(&self) {
        let keys = self.started_with.differences(&self.active.config.startup);
        self.state.telemetry.metrics.restart_required.set((!keys.is_empty()).into());
        if !keys.is_empty() {
            tracing::warn!(
                "a change to `{}` needs a restart; the rest of the config is applied",
                keys.join("`, `")
            );
        }
    }

    fn report(&mut self, changed: &[Source], obstacles: Vec<Arc<FileProblem>>) {
        let config = self.config_file.0.problem().cloned().into_iter().chain(obstacles);
        let problems: Vec<_> = (config.map(|problem| (Source::Config, problem)))
            .chain(self.active.problems())
            .chain(
                self.certificates.problems().map(|problem| (Source::Certificates, problem.clone())),
            )
            .collect();
        for source in Source::ALL {
            let failing = problems.iter().any(|(of, _)| *of == source);
            self.state
                .telemetry
                .metrics
                .reload_failing
                .with_label_values(&[source.name()])
                .set(failing.into());
            if changed.contains(&source) {
                self.state.applied(
                    source,
                    self.active.entries(source).unwrap_or(self.certificates.count()),
                );
            }
        }
        for (source, problem) in &problems {
            if !self.reported.iter().any(|reported| Arc::ptr_eq(reported, problem)) {
                self.state.refused(*source, problem);
            }
        }
        self.reported = problems.into_iter().map(|(_, problem)| problem).collect();
    }
}

impl State {
    pub(super) fn applied(&self, source: Source, entries: usize) {
        self.telemetry.metrics.reloads.with_label_values(&[source.name()]).inc();
        self.record(source, Reloaded::Applied { entries });
    }

    pub(super) fn refused(&self, source: Source, problem: &FileProblem) {
        self.telemetry.metrics.reload_failures.with_label_values(&[source.name()]).inc();
        tracing::error!(
            source = source.name(),
            "{problem}; whatever was loaded before stays in force"
        );
        let (file, FileProblem { problem, .. }) = (problem.file.to_string_lossy(), problem);
        self.record(
            source,
            Reloaded::Failed { file: &file, line: problem.line, cause: &problem.cause },
        );
    }

    fn record(&self, source: Source, result: Reloaded<'_>) {
        self.telemetry.audit.record(
            (self.clock)(),
            &Event::Reload { source: source.name(), result },
            None,
        );
    }
}

fn warn_of(warnings: &[FileProblem]) {
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}
