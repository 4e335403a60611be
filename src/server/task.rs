//! Tasks that the sweeper can abort.
//!
//! A response body is not polled while the client is not reading. A revoked stream therefore cannot
//! always be asked to end itself, and aborting the task that serves it is the only way to end it.
//!
//! Invariants:
//!
//! - Every handler runs inside a [`Task`], and finds that task with [`Task::current`].
//! - In HTTP/1 the task is the whole connection, which serves one request at a time. In HTTP/2 the
//!   task is one stream. So aborting a request's task ends no other request that is being served.

use std::sync::{Arc, OnceLock};

use tokio::runtime::Handle;
use tokio::task::AbortHandle;

/// A handle to the task of a connection or of an HTTP/2 stream. The handle exists before the task
/// is spawned, so that the task can hold its own handle.
#[derive(Clone, Default)]
pub struct Task(Arc<OnceLock<AbortHandle>>);

tokio::task_local! {
    static CURRENT: Task;
}

impl Task {
    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    pub(super) fn spawn(
        &self,
        runtime: &Handle,
        future: impl Future<Output = ()> + Send + 'static,
    ) {
        let spawned = runtime.spawn(CURRENT.scope(self.clone(), future));
        self.0.get_or_init(|| spawned.abort_handle());
    }

    /// Does nothing if the task has not been spawned yet, or has ended.
    pub fn abort(&self) {
        if let Some(handle) = self.0.get() {
            handle.abort();
        }
    }
}
