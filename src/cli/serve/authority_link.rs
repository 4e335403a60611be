//! The tasks that tie a gate to its authority: one follows the feed, and one sends reports.

use std::io;
use std::sync::Arc;

use tokio::task::JoinHandle;

use crate::config::Startup;
use crate::feed::{AuthorityClient, FeedSaver, Follower, GateIdentity, Reporter};
use crate::reload::Loaded;
use crate::state::State;

pub(super) struct AuthorityLink {
    saver: Option<Arc<FeedSaver>>,
    reporter: Arc<Reporter>,
    tasks: Vec<JoinHandle<()>>,
}

impl AuthorityLink {
    /// Loads the saved feed state, so that the feed resumes from its position. The tasks first run
    /// when the caller awaits something.
    pub async fn start(
        loaded: &Loaded,
        state: &Arc<State>,
        client: Arc<dyn AuthorityClient>,
    ) -> io::Result<Self> {
        let startup = &loaded.config().startup;
        let identity = GateIdentity::open(&startup.state_dir, state.journal.store()).await;
        let saver = start_saver(startup, &identity, state)?;
        let reporter =
            Arc::new(Reporter::new(state.clone(), client, identity, saver.clone(), startup));
        let mut tasks = vec![tokio::spawn(report(reporter.clone()))];
        // An authority in this process applies the feed itself.
        if let Some(follower) = &loaded.follower {
            tasks.push(tokio::spawn(follow(follower.clone(), saver.clone(), state.clone())));
        }
        Ok(Self { saver, reporter, tasks })
    }

    /// Ends the tasks, and tells the authority that this gate is shutting down.
    pub async fn stop(self) {
        for task in self.tasks {
            task.abort();
        }
        if let Some(saver) = self.saver {
            saver.close().await;
        }
        self.reporter.leave().await;
    }
}

fn start_saver(
    startup: &Startup,
    identity: &GateIdentity,
    state: &Arc<State>,
) -> io::Result<Option<Arc<FeedSaver>>> {
    let Some(follow) = &startup.follow else { return Ok(None) };
    let Some(confirmed) = identity.confirmed else { return Ok(None) };
    Ok(Some(Arc::new(FeedSaver::start(&startup.state_dir, &follow.urls, confirmed, state)?)))
}

async fn report(reporter: Arc<Reporter>) {
    reporter.report_forever().await;
}

/// Follows the authority's feed, and keeps renewing the gate's own token.
async fn follow(follower: Arc<Follower>, saver: Option<Arc<FeedSaver>>, state: Arc<State>) {
    let publish = |issued| state.set_authority_warrants(&issued);
    let following = follower.follow_forever(&state.feed, saver.as_deref(), publish);
    tokio::join!(following, follower.renew_forever());
}
