//! Picks the window of a stream to an HTTP/2 upstream, which is how much of its response may wait.
//!
//! h2 gives all streams of a connection the same window, and a window can't be taken back. So the
//! pool has connections for each size, and a request picks its size before it is sent.

use std::sync::Arc;

use crate::server::{Reservation, Share};

const RESERVED_SIZES: [u32; 2] = [512 * 1024, 64 * 1024];
/// Every stream can have this window, which is one full frame.
const SMALLEST: u32 = 16 * 1024;

pub(super) struct StreamWindow {
    pub size: u32,
    _reservation: Option<Reservation>,
}

impl StreamWindow {
    /// Returns the largest window that `share` allows. With no share, that is the smallest window.
    pub fn pick(share: Option<&Arc<Share>>) -> Self {
        if let Some(share) = share
            && let allowance = share.allowance()
            && let Some(size) = RESERVED_SIZES.into_iter().find(|&size| size as usize <= allowance)
            && let Some(reservation) = share.reserve(size as usize)
        {
            return Self { size, _reservation: Some(reservation) };
        }
        Self { size: SMALLEST, _reservation: None }
    }
}
