//! The reasons for which a path is refused.

/// Why a path is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    #[error("the path does not start with `/`")]
    NotAbsolute,
    #[error("the path holds a dot segment")]
    DotSegment,
    #[error("the path holds a NUL, a `#` or a non-standard encoding of ASCII")]
    Forbidden,
    #[error("the path is encoded too many times over")]
    TooManyReadings,
    #[error("the path matches different routes depending on how it is read")]
    RoutesDiffer,
}
