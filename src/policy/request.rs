//! What rules can know about a request.

use std::net::IpAddr;

use http::Method;

use super::path::Path;

/// A request's facts, borrowed from wherever it came from.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a Method,
    pub path: Path<'a>,
    pub client: IpAddr,
}

/// A set of methods in which `GET` covers `HEAD`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Methods(Box<[Method]>);

impl Methods {
    /// Whether the set has this method in any case. Some servers would run `delete` as `DELETE`.
    pub fn contains(&self, method: &str) -> bool {
        self.0.iter().any(|known| known.as_str().eq_ignore_ascii_case(method))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Method> {
        self.0.iter()
    }
}

impl FromIterator<Method> for Methods {
    fn from_iter<I: IntoIterator<Item = Method>>(methods: I) -> Self {
        let mut methods: Vec<_> = methods.into_iter().collect();
        if methods.contains(&Method::GET) {
            methods.push(Method::HEAD);
        }
        Self(methods.into())
    }
}
