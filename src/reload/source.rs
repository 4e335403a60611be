//! The kinds of input that can be reloaded.

/// A kind of input, as metrics and the audit log name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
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
