//! Counts the HTTP/2 streams of all clients, and keeps them within `limits.streams`.
//!
//! Invariants:
//!
//! - A connection may always have one request open, as an HTTP/1 connection may. So the streams of
//!   other clients never lock a client out.
//! - A request keeps its [`StreamSlot`] until the last chunk that it relays has been written.
//! - A refusal keeps no slot, so that a client with no token can't hold the slots.
//!
//! h2 has a record of each stream, also of one whose refusal the client does not read. It keeps the
//! room for as many records as the connection has ever had, and only closing the connection frees
//! that room. So the records are counted too, and [`ConnectionStreams::waste`] says when to close.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Records are wasted only when all connections together have room for this many for each slot.
const RECORDS_PER_SLOT: usize = 2;
/// A connection may always have this many more records than open requests.
const SPARE_RECORDS: usize = 64;
/// With this many wasted records, the next sweep is too late to close a connection.
const FLOOD_RECORDS: usize = 16_384;

/// All workers share one limit.
pub(super) struct StreamLimit {
    limit: usize,
    slots: AtomicUsize,
    /// The sum of the peaks of all connections, without their spare records.
    record_room: AtomicUsize,
}

pub(super) struct ConnectionStreams {
    all: Arc<StreamLimit>,
    slots: AtomicUsize,
    records: AtomicUsize,
    peak_records: AtomicUsize,
}

/// The right of one stream to be served.
pub(super) struct StreamSlot(Arc<ConnectionStreams>);

/// Stands for h2's record of one stream.
pub(super) struct StreamRecord(Arc<ConnectionStreams>);

pub(super) enum Waste {
    None,
    /// The connection has room for many records that it does not use.
    Room,
    /// The connection has many responses that its client does not read, or has only unused room.
    Severe,
}

impl StreamLimit {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, slots: AtomicUsize::new(0), record_room: AtomicUsize::new(0) })
    }

    pub fn open_streams(&self) -> usize {
        self.slots.load(Relaxed)
    }

    fn wasted(&self) -> usize {
        self.record_room.load(Relaxed).saturating_sub(self.limit.saturating_mul(RECORDS_PER_SLOT))
    }

    pub fn for_connection(self: &Arc<Self>) -> Arc<ConnectionStreams> {
        Arc::new(ConnectionStreams {
            all: self.clone(),
            slots: AtomicUsize::new(0),
            records: AtomicUsize::new(0),
            peak_records: AtomicUsize::new(0),
        })
    }
}

impl ConnectionStreams {
    /// Returns `None` at the limit.
    pub fn take_slot(self: &Arc<Self>) -> Option<StreamSlot> {
        let own = self.slots.fetch_add(1, Relaxed);
        let all = self.all.slots.fetch_add(1, Relaxed);
        let slot = StreamSlot(self.clone());
        (own == 0 || all < self.all.limit).then_some(slot)
    }

    pub fn add_record(self: &Arc<Self>) -> StreamRecord {
        let records = self.records.fetch_add(1, Relaxed) + 1;
        if self.peak_records.fetch_max(records, Relaxed) < records && records > SPARE_RECORDS {
            self.all.record_room.fetch_add(1, Relaxed);
        }
        StreamRecord(self.clone())
    }

    pub fn waste(&self) -> Waste {
        let slots = self.slots.load(Relaxed);
        if self.peak_records.load(Relaxed) <= slots + SPARE_RECORDS || self.all.wasted() == 0 {
            Waste::None
        } else if slots == 0 || self.has_many_refusals() {
            Waste::Severe
        } else {
            Waste::Room
        }
    }

    /// Whether the connection must be closed at once. Many connections can each send a thousand
    /// requests between two sweeps.
    pub fn is_flooding(&self) -> bool {
        self.has_many_refusals() && self.all.wasted() > FLOOD_RECORDS
    }

    fn has_many_refusals(&self) -> bool {
        self.records.load(Relaxed) > self.slots.load(Relaxed) + SPARE_RECORDS
    }
}

impl Drop for ConnectionStreams {
    fn drop(&mut self) {
        let room = self.peak_records.get_mut().saturating_sub(SPARE_RECORDS);
        self.all.record_room.fetch_sub(room, Relaxed);
    }
}

impl Drop for StreamSlot {
    fn drop(&mut self) {
        self.0.slots.fetch_sub(1, Relaxed);
        self.0.all.slots.fetch_sub(1, Relaxed);
    }
}

impl Drop for StreamRecord {
    fn drop(&mut self) {
        self.0.records.fetch_sub(1, Relaxed);
    }
}
