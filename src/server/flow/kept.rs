//! Keeps a whole body in memory, within the budget.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;

use super::budget::{Reservation, Share};
use super::incoming::IncomingBody;

/// A body of this size is kept even when the budget is used up.
const UNRESERVED: usize = 16 * 1024;

/// A growing buffer whose memory is reserved.
pub struct KeptBytes {
    bytes: Vec<u8>,
    reservation: Reservation,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadError {
    TooLarge,
    TooSlow,
    Broken,
    /// The budget has no room for the body.
    Overloaded,
}

impl KeptBytes {
    pub fn new(share: &Arc<Share>) -> Self {
        Self { bytes: Vec::new(), reservation: share.reserve_nothing() }
    }

    /// Appends `data`, unless the result is longer than `limit` or the budget has no room for it.
    pub fn append(&mut self, data: &[u8], limit: usize) -> Result<(), ReadError> {
        let length = self.bytes.len() + data.len();
        if length > limit {
            return Err(ReadError::TooLarge);
        }
        if length > self.bytes.capacity() {
            let capacity = length.next_power_of_two().min(limit);
            if !self.reservation.resize(capacity.saturating_sub(UNRESERVED)) {
                return Err(ReadError::Overloaded);
            }
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(data);
        Ok(())
    }

    /// Reads all of `body`. The result stays reserved until its last part is dropped.
    pub async fn read(
        mut self,
        mut body: IncomingBody,
        limit: usize,
        timeout: Duration,
    ) -> Result<Bytes, ReadError> {
        let reading = async {
            while let Some(frame) = body.frame().await {
                if let Some(data) = frame.map_err(|_| ReadError::Broken)?.data_ref() {
                    self.append(data, limit)?;
                }
            }
            Ok(())
        };
        tokio::time::timeout(timeout, reading).await.map_err(|_| ReadError::TooSlow)??;
        Ok(Bytes::from_owner(self))
    }
}

impl AsRef<[u8]> for KeptBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
