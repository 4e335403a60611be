//! Reads the config and the files that it names, at start and whenever they change.
//!
//! [`load`] does the first reading, in which any problem is an error. After that, the thread in
//! `watcher` runs the [`Reloader`] again and again. One run is a *pass*: it looks at every file,
//! and publishes a new snapshot if something has changed. A file that turns bad keeps its last good
//! content.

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
pub use watcher::ReloadTrigger;
