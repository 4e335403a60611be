//! Plays an identity provider's web server. A test can change its pages at any time.

use std::collections::HashMap;
use std::sync::Arc;

use http::Response;
use parking_lot::Mutex;

use super::{Key, MockServer, Transport, full, jwks};

pub struct MockProvider {
    mock: MockServer,
    /// The pages by path. A request for a page that is `None` never gets an answer.
    pages: Arc<Mutex<HashMap<String, Option<Response<String>>>>>,
}

impl MockProvider {
    pub async fn start(transport: Transport<'_>) -> Self {
        let pages = Arc::<Mutex<HashMap<_, Option<Response<String>>>>>::default();
        let shared = pages.clone();
        let mock = MockServer::start(transport, move |request| {
            let page = shared.lock().get(request.uri().path()).cloned();
            async move {
                match page {
                    Some(Some(page)) => page.map(full),
                    Some(None) => std::future::pending().await,
                    None => Response::builder().status(404).body(full("")).unwrap(),
                }
            }
        });
        Self { mock: mock.await, pages }
    }

    /// Serves these keys at `/jwks`.
    pub fn publish(&self, keys: &[&Key]) {
        self.page("/jwks", 200, &[], jwks(keys));
    }

    pub fn page(&self, path: &str, status: u16, headers: &[(&str, &str)], body: impl ToString) {
        let head = Response::builder().status(status);
        let head = headers.iter().fold(head, |head, &(name, value)| head.header(name, value));
        self.pages.lock().insert(path.into(), Some(head.body(body.to_string()).unwrap()));
    }

    pub fn hang(&self, path: &str) {
        self.pages.lock().insert(path.into(), None);
    }

    pub fn fetches(&self) -> usize {
        self.requests().iter().filter(|seen| seen.uri == "/jwks").count()
    }
}

impl std::ops::Deref for MockProvider {
    type Target = MockServer;

    fn deref(&self) -> &MockServer {
        &self.mock
    }
}
