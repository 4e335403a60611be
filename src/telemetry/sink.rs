//! Queues the lines of a log, and writes them on a thread of their own.
//!
//! The non-blocking writer of `tracing-appender` does nearly the same. But it limits the number of
//! lines and not their size, and it can't keep room for important lines.
//!
//! # Invariants
//!
//! - [`Sink::push`] never waits for the output. The lock is not held while the thread writes.
//! - A line is queued whole or dropped whole, and the queued lines keep their order.
//! - Every dropped line is counted, and so is every line of a batch that could not be written.
//! - Lines of low priority can fill only a part of the queue. So a flood of refusals can't push out
//!   the line about an interception.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;

/// A line of low priority is dropped if it would make the queue longer than this.
const LOW_PRIORITY_BYTES: usize = 2 << 20;
/// Any line is dropped if it would make the queue longer than this.
const MAX_QUEUED_BYTES: usize = 8 << 20;
/// The pause after each write. Under load, the lines from this time go out in one write.
const BATCH_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone)]
pub struct Sink(Arc<Shared>);

#[derive(Clone, Copy)]
pub enum Priority {
    /// For lines of which clients can cause any number.
    Low,
    High,
}

struct Shared {
    queue: Mutex<Queue>,
    /// Notified when a line is queued.
    filled: Condvar,
    /// Notified when the thread has finished a batch.
    batch_done: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// Whether the thread has taken a batch that it has not finished yet.
    writing: bool,
}

impl Sink {
    /// Starts the thread, which gets this `name` and runs for the life of the process.
    pub fn start(
        name: &str,
        output: impl Write + Send + 'static,
        dropped: IntCounter,
    ) -> std::io::Result<Self> {
        let shared = Arc::new(Shared::new(dropped));
        let sink = Self(shared.clone());
        std::thread::Builder::new()
            .name(name.into())
            .spawn(move || shared.write_forever(output))?;
        Ok(sink)
    }

    /// Queues a line, which must end with a line break.
    pub fn push(&self, line: &[u8], priority: Priority) {
        let limit = match priority {
            Priority::Low => LOW_PRIORITY_BYTES,
            Priority::High => MAX_QUEUED_BYTES,
        };
        let mut queue = self.0.queue.lock();
        if queue.bytes.len() + line.len() > limit {
            self.0.dropped.inc();
        } else {
            queue.bytes.extend_from_slice(line);
            self.0.filled.notify_one();
        }
    }

    /// Waits until the queued lines are written, or until `timeout` has passed.
    pub fn flush(&self, timeout: Duration) {
        let busy = |queue: &mut Queue| queue.writing || !queue.bytes.is_empty();
        self.0.batch_done.wait_while_for(&mut self.0.queue.lock(), busy, timeout);
    }
}

impl Shared {
    fn new(dropped: IntCounter) -> Self {
        Self {
            queue: Mutex::default(),
            filled: Condvar::new(),
            batch_done: Condvar::new(),
            dropped,
        }
    }

    fn write_forever(&self, mut output: impl Write) {
        loop {
            let batch = self.next_batch();
            // The error is not logged, because the broken output may be the log itself.
            if output.write_all(&batch).and_then(|()| output.flush()).is_err() {
                let lines = batch.iter().filter(|&&byte| byte == b'\n').count();
                self.dropped.inc_by(lines as u64);
            }
            std::thread::sleep(BATCH_PAUSE);
        }
    }

    /// Marks the last batch as done, waits for lines, and takes all of them.
    fn next_batch(&self) -> Vec<u8> {
        let mut queue = self.queue.lock();
        queue.writing = false;
        self.batch_done.notify_all();
        self.filled.wait_while(&mut queue, |queue| queue.bytes.is_empty());
        queue.writing = true;
        std::mem::take(&mut queue.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_that_nobody_empties_is_bounded_and_keeps_room_for_rare_lines() {
        let dropped = IntCounter::new("dropped", "lines").unwrap();
        let sink = Sink(Arc::new(Shared::new(dropped)));
        for (priority, mib, dropped) in [(Priority::Low, 2, 8), (Priority::High, 8, 12)] {
            for _ in 0..10 {
                sink.push(&vec![b'x'; 1 << 20], priority);
            }
            let queued = sink.0.queue.lock().bytes.len();
            assert_eq!((queued, sink.0.dropped.get()), (mib << 20, dropped));
        }
    }
}
