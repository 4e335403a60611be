//! The `--config` flag, which every command that works on local files shares.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;

use super::failure::Failure;
use crate::config::Config;
use crate::policy::time::Time;
use crate::reload::{self, Loaded};

#[derive(Args)]
pub struct ConfigFile {
    /// The config file
    #[arg(short, long, value_name = "FILE", default_value = "bailiff.yaml")]
    pub config: PathBuf,
}

impl ConfigFile {
    /// Reads the config and every file that the config names.
    pub fn load(&self, now: Time) -> Result<Loaded, Failure> {
        reload::load(&self.config, now).map_err(Failure::from_problems)
    }

    /// Reads the config alone, so that a broken warrant file cannot prevent a restore.
    pub fn load_config_only(&self) -> Result<Arc<Config>, Failure> {
        reload::load_config(&self.config).map_err(Failure::from_problems)
    }
}
