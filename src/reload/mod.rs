//! Reads the config and the files that it names, at start and whenever they change.

mod certificates;
mod config_file;
mod folder;
mod inputs;
mod keys;
mod load;
mod reloader;
mod revocations;
mod source;
mod warrants;
mod watched_file;
mod watcher;

pub use certificates::Certificates;
pub use load::{Loaded, load, load_config};
pub use reloader::Reloader;
pub use watcher::Trigger;
