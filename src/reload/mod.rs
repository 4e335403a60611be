//! Reads the config and the files that it names, at start and whenever they change.

mod certificates;
mod folder;
mod inputs;
mod keys;
mod reloader;
mod revocations;
mod warrants;
mod watched_file;
mod watcher;

pub use certificates::Certificates;
pub use inputs::{Loaded, load, load_config};
pub use reloader::Reloader;
pub use watcher::Trigger;
