//! Which token a subcommand is about. Vault's API has a route for each way to name a token.

use clap::Args;

use crate::api_types::vault::tokens::TokenSelector;
use crate::cli::failure::Failure;
use crate::cli::secret_input::token_from_argument;

#[derive(Args)]
pub struct TargetArguments {
    /// The token; `-` reads it from standard input
    pub token: Option<String>,
    /// The token's accessor
    #[arg(long, conflicts_with = "token")]
    pub accessor: Option<String>,
}

pub(super) enum Target {
    Token(String),
    Accessor(String),
    /// The token that the command calls the authority with.
    Own,
}

impl TargetArguments {
    /// This reads standard input if the token is given as `-`.
    pub(super) fn read(self) -> Result<Target, Failure> {
        if let Some(argument) = self.token {
            Ok(Target::Token(token_from_argument(&argument)?))
        } else if let Some(accessor) = self.accessor {
            Ok(Target::Accessor(accessor))
        } else {
            Ok(Target::Own)
        }
    }
}

impl Target {
    pub fn selector(&self) -> TokenSelector {
        match self {
            Self::Token(token) => TokenSelector { token: Some(token.clone()), accessor: None },
            Self::Accessor(accessor) => {
                TokenSelector { token: None, accessor: Some(accessor.clone()) }
            }
            Self::Own => TokenSelector::default(),
        }
    }
}
