//! Reads one file once, with a limit on its size. `reload/` reads files again when they change.

mod bearer;
mod read;
mod tls;

pub use bearer::{bearer, read_bearer};
pub use read::{MAX_CREDENTIAL_BYTES, read};
pub use tls::{certificates, client_config, client_config_from_pem, private_key};
