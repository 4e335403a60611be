//! Tasks that can be ended from outside.
//!
//! hyper stops polling a response while the client isn't reading it, so a revoked stream can't
//! always be asked to end itself.

use std::sync::{Arc, OnceLock};

use tokio::task::AbortHandle;

/// The task that serves an HTTP/1 connection, or one HTTP/2 stream.
#[derive(Clone, Default)]
pub struct Task(Arc<OnceLock<AbortHandle>>);

/// Spawns each HTTP/2 stream as a [`Task`].
#[derive(Clone, Copy)]
pub struct Executor;

tokio::task_local! {
    static CURRENT: Task;
}

impl Task {
    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    pub fn spawn(
        &self,
        runtime: &tokio::runtime::Handle,
        future: impl Future<Output = ()> + Send + 'static,
    ) {
        let spawned = runtime.spawn(CURRENT.scope(self.clone(), future));
        self.0.get_or_init(|| spawned.abort_handle());
    }

    pub fn abort(&self) {
        self.0.get().into_iter().for_each(AbortHandle::abort);
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, future: F) {
        Task::default().spawn(&tokio::runtime::Handle::current(), future);
    }
}
