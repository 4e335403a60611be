//! The kinds of input that can be reloaded.

/// A kind of input. Its name is the `source` in metrics and in the audit log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Config,
    Keys,
    Warrants,
    Revocations,
    Certificates,
}

impl Source {
    pub const ALL: [Self; 5] =
        [Self::Config, Self::Keys, Self::Warrants, Self::Revocations, Self::Certificates];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Config => "config",
            Self::Keys => "keys",
            Self::Warrants => "warrants",
            Self::Revocations => "revocations",
            Self::Certificates => "certificates",
        }
    }
}
