//! Checks that a token is used from the networks that it is bound to.

use std::net::IpAddr;

use super::denial::Denial;
use super::identity::Identity;

impl Identity {
    /// Refuses a token that is used from outside its `bound_cidrs`.
    pub fn check_binding(&self, client: IpAddr) -> Result<(), Denial> {
        if let Some(networks) = &self.bound_to
            && !networks.contains(client)
        {
            return Err(Denial::OutsideBinding);
        }
        Ok(())
    }
}
