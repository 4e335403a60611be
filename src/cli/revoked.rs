//! Reports a revocation. Every command that revokes says "Revoked." only if the authority had
//! nothing to add, because a warning means that something still works.

use serde_json::json;

use super::connection::Connection;
use super::output::print_line;

/// Prints `success` if there are no warnings. The client has already printed each warning.
pub fn report(connection: &Connection, success: &str, warnings: &[String]) {
    if warnings.is_empty() {
        connection.print(&json!({"revoked": true}), || print_line(success));
    } else {
        connection.print(&json!({"revoked": true, "warnings": warnings}), || {
            print_line(
                "The revocation is stored, but it may not end all that you meant: see the warning.",
            );
        });
    }
}
