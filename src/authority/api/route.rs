//! What one line of the route table says.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::access::{Permission, ProtectedHandler};
use super::output::Output;
use super::request::{ApiRequest, Call};
use crate::authority::context::TxMode;
use crate::authority::{Result, TxContext};

/// A route is made by [`Route::public`] or by [`Route::protected`], so its access has no default.
pub struct Route {
    pub verb: Verb,
    /// `:name` matches one segment, and a final `*name` matches the rest of the path or nothing.
    /// Under `v1/auth/`, the name of a login method stands for any mount of that method.
    pub pattern: &'static str,
    pub access: Access,
    /// The route serves only the requests that pass this test. Other requests go to the next
    /// route with the same verb and pattern.
    pub condition: Option<RequestTest<bool>>,
    /// Refuses a malformed request before the caller is checked, so that it spends no use.
    pub validate: Option<RequestTest<()>>,
    /// The names in the path ignore case, so ACL policies must see them in lower case too.
    pub folds_case: bool,
    /// The handler reads the body itself, so the body is not parsed into parameters.
    pub raw_body: bool,
    /// How the transaction of a protected handler starts.
    pub mode: TxMode,
}

/// Looks at a request before its caller has been checked.
pub type RequestTest<T> = fn(&ApiRequest) -> Result<T>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    /// `GET` or `HEAD`.
    Read,
    /// `LIST`, or `GET` with `?list=true`.
    List,
    /// `POST` or `PUT`.
    Write,
    Delete,
}

#[derive(Clone, Copy)]
pub enum Access {
    Public(PublicHandler),
    Protected(Permission, ProtectedHandler),
}

/// The handler of a route that anybody may call. It is given no caller. If the request holds a
/// credential, such as a password or a refresh token, the handler verifies that credential.
#[derive(Clone, Copy)]
pub enum PublicHandler {
    /// Needs no store, so it also works while the store is unavailable.
    Static(fn(&ApiRequest) -> Result<Output>),
    /// Runs in one transaction.
    Transactional(fn(&mut TxContext<'_, '_>, &Call) -> Result<Output>),
    /// Starts its own transactions.
    Async(fn(Arc<Call>) -> BoxFuture<'static, Result<Output>>),
}

impl Route {
    pub const fn public(verb: Verb, pattern: &'static str, handler: PublicHandler) -> Self {
        Self::new(verb, pattern, Access::Public(handler))
    }

    pub const fn protected(
        verb: Verb,
        pattern: &'static str,
        permission: Permission,
        handler: ProtectedHandler,
    ) -> Self {
        Self::new(verb, pattern, Access::Protected(permission, handler))
    }

    pub const fn only_if(self, condition: RequestTest<bool>) -> Self {
        Self { condition: Some(condition), ..self }
    }

    pub const fn validating(self, validate: RequestTest<()>) -> Self {
        Self { validate: Some(validate), ..self }
    }

    pub const fn folding_case(self) -> Self {
        Self { folds_case: true, ..self }
    }

    /// For a `POST` that seldom writes, and so need not queue for the writer.
    pub const fn mostly_reading(self) -> Self {
        Self { mode: TxMode::Reading, ..self }
    }

    pub const fn with_raw_body(self) -> Self {
        Self { raw_body: true, ..self }
    }

    const fn new(verb: Verb, pattern: &'static str, access: Access) -> Self {
        let mode = match verb {
            Verb::Read | Verb::List => TxMode::Reading,
            Verb::Write | Verb::Delete => TxMode::Writing,
        };
        Self {
            verb,
            pattern,
            access,
            condition: None,
            validate: None,
            folds_case: false,
            raw_body: false,
            mode,
        }
    }
}
