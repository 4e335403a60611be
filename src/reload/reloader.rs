//! Applies changed files while the gate runs, and reports each change and each problem once.

use std::path::Path;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::certificates::Certificates;
use super::config_file::ConfigFile;
use super::inputs::{Inputs, Readiness};
use super::load::Loaded;
use super::source::Source;
use super::watched_file::ReloadPass;
use crate::config::{FileProblem, Startup};
use crate::policy::time::Time;
use crate::state::{PruningClock, Snapshot, State};
use crate::telemetry::audit::{Event, Reloaded};

pub struct Reloader {
    state: Arc<State>,
    /// The settings that only a restart can change, as the process started with them.
    started_with: Startup,
    config_file: ConfigFile,
    active: Inputs,
    /// A new config that waits for its files to become good, or its keys to arrive.
    candidate: Option<Inputs>,
    certificates: Certificates,
    /// The current problems, which have been reported already.
    reported: Vec<Arc<FileProblem>>,
    /// Replaced snapshots. They are kept until no request uses them, so that this thread does the
    /// work of freeing them.
    retired: Vec<Arc<Snapshot>>,
    clock: PruningClock,
    /// The runtime on which remote keys are fetched.
    runtime: Handle,
}

impl Reloader {
    pub fn new(loaded: Loaded, state: Arc<State>) -> Self {
        let Loaded { config_file, inputs, certificates, warnings, .. } = loaded;
        let metrics = &state.telemetry.metrics;
        // Prometheus sees no increase in a series that first appears at 1.
        for source in Source::ALL.map(|source| [source.name()]) {
            metrics.reloads.with_label_values(&source);
            metrics.reload_failures.with_label_values(&source);
            metrics.reload_failing.with_label_values(&source);
        }
        log_warnings(&warnings);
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

    /// Runs one pass.
    pub(super) fn refresh(&mut self, pass: &mut ReloadPass) {
        let now = self.clock.read((self.state.clock)());
        let mut changed = self.active.refresh(pass, now);
        if let Some(config) = self.config_file.refresh(pass) {
            let own_issuer = self.state.feed.issuer.clone();
            self.candidate = Some(Inputs::new(config, own_issuer, Some(&self.active)));
        }
        let candidate_problems = self.try_candidate(pass, now, &mut changed);
        if self.certificates.refresh(pass) {
            changed.push(Source::Certificates);
        }
        self.retired.retain(|snapshot| Arc::strong_count(snapshot) > 1);
        if !changed.is_empty() || !self.active.has_revocations_of(&self.state.snapshot.load()) {
            self.publish();
        }
        if !changed.is_empty() || !pass.files_read.is_empty() {
            tracing::trace!(
                files_read = ?pass.files_read,
                applied = ?changed,
                forced = pass.forced,
                config_waits = self.candidate.is_some(),
                "reload pass found a change"
            );
        }
        log_warnings(&pass.warnings);
        self.report(&changed, candidate_problems);
    }

    /// The folders to watch for changes.
    pub(super) fn folders(&self) -> impl Iterator<Item = &Path> {
        let inputs = [&self.active].into_iter().chain(&self.candidate);
        let of_inputs = inputs.flat_map(Inputs::folders);
        self.config_file.folders().chain(of_inputs).chain(self.certificates.folders())
    }

    /// Makes the candidate active if it is ready, and then adds what it changes to `changed`.
    /// Returns the problems that block the candidate.
    fn try_candidate(
        &mut self,
        pass: &mut ReloadPass,
        now: Time,
        changed: &mut Vec<Source>,
    ) -> Vec<Arc<FileProblem>> {
        let Some(mut candidate) = self.candidate.take() else { return Vec::new() };
        // The active inputs have just read the files that the two share, so don't force them again.
        let forced = std::mem::take(&mut pass.forced);
        let changed_by_candidate = candidate.refresh(pass, now);
        pass.forced = forced;
        for fetcher in candidate.fetchers() {
            fetcher.start(&self.runtime);
        }
        match candidate.readiness(&self.active) {
            Readiness::Ready => {
                self.active = candidate;
                changed.extend(changed_by_candidate);
                changed.push(Source::Config);
                self.state.telemetry.set_log_level(self.active.config.log_level.effective());
                self.report_needed_restart();
                Vec::new()
            }
            Readiness::Waiting => {
                self.candidate = Some(candidate);
                pass.unsettled = true;
                Vec::new()
            }
            Readiness::Blocked(problems) => {
                self.candidate = Some(candidate);
                problems
            }
        }
    }

    /// Publishes a snapshot of the active inputs, and keeps the warrants from the authority in it.
    fn publish(&mut self) {
        let fresh = self.active.snapshot();
        let old = self
            .state
            .publish(|old| fresh.with_authority_warrants(old.warrants.from_authority.clone()));
        self.retired.push(old);
    }

    fn report_needed_restart(&self) {
        let keys = self.started_with.differences(&self.active.config.startup);
        self.state.telemetry.metrics.restart_required.set((!keys.is_empty()).into());
        if !keys.is_empty() {
            tracing::warn!(
                "a change to `{}` needs a restart; the rest of the config is applied",
                keys.join("`, `")
            );
        }
    }

    fn report(&mut self, changed: &[Source], candidate_problems: Vec<Arc<FileProblem>>) {
        let mut problems = Vec::new();
        for problem in self.config_file.problem().cloned().into_iter().chain(candidate_problems) {
            problems.push((Source::Config, problem));
        }
        problems.extend(self.active.problems());
        for problem in self.certificates.problems() {
            problems.push((Source::Certificates, problem.clone()));
        }

        let metrics = &self.state.telemetry.metrics;
        for source in Source::ALL {
            let failing = problems.iter().any(|(of, _problem)| *of == source);
            metrics.reload_failing.with_label_values(&[source.name()]).set(failing.into());
            if changed.contains(&source) {
                self.report_applied(source);
            }
        }
        for (source, problem) in &problems {
            if !self.reported.iter().any(|reported| Arc::ptr_eq(reported, problem)) {
                self.report_failed(*source, problem);
            }
        }
        self.reported = problems.into_iter().map(|(_source, problem)| problem).collect();
    }

    fn report_applied(&self, source: Source) {
        let entries = self.active.entries(source).unwrap_or(self.certificates.count());
        self.state.telemetry.metrics.reloads.with_label_values(&[source.name()]).inc();
        self.audit(source, Reloaded::Applied { entries });
    }

    fn report_failed(&self, source: Source, failure: &FileProblem) {
        self.state.telemetry.metrics.reload_failures.with_label_values(&[source.name()]).inc();
        tracing::error!(
            source = source.name(),
            "{failure}; whatever was loaded before stays in force"
        );
        let FileProblem { file, problem } = failure;
        let file = file.to_string_lossy();
        self.audit(
            source,
            Reloaded::Failed { file: &file, line: problem.line, cause: &problem.cause },
        );
    }

    fn audit(&self, source: Source, result: Reloaded<'_>) {
        let event = Event::Reload { source: source.name(), result };
        self.state.telemetry.audit.record((self.state.clock)(), &event, None);
    }
}

fn log_warnings(warnings: &[FileProblem]) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}
