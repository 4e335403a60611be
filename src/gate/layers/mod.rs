//! The tower layers of the stack.

pub mod permit;
pub mod respond;
pub mod step;
pub mod verify;
