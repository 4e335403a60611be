//! A bounded queue of lines, and the thread that writes them.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;

/// If the reader stalls, lines are dropped and counted; requests never wait for it.
#[derive(Clone)]
pub struct Sink(Arc<Shared>);

/// The queue keeps room for rare lines, so that a flood of refusals can't hide an interception.
#[derive(Clone, Copy)]
pub enum Priority {
    Low,
    High,
}

struct Shared {
    queue: Mutex<Queue>,
    filled: Condvar,
    emptied: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    writing: bool,
}

/// Under load, lines gather for this long and go out in one write.
const GATHER: Duration = Duration::from_millis(2);

impl Sink {
    pub fn start(
        name: &str,
        mut output: impl Write + Send + 'static,
        dropped: IntCounter,
    ) -> std::io::Result<Self> {
        let (filled, emptied) = (Condvar::new(), Condvar::new());
        let shared = Arc::new(Shared { queue: Mutex::default(), filled, emptied, dropped });
        let sink = Self(shared.clone());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            loop {
                let batch = shared.next_batch();
                if output.write_all(&batch).and_then(|()| output.flush()).is_err() {
                    shared
                        .dropped
                        .inc_by(batch.iter().filter(|&&byte| byte == b'\n').count() as u64);
                }
                std::thread::sleep(GATHER);
            }
        })?;
        Ok(sink)
    }

    pub fn push(&self, line: &[u8], priority: Priority) {
        let limit = match priority {
            Priority::Low => 2 << 20,
            Priority::High => 8 << 20,
        };
        let mut queue = self.0.queue.lock();
        if queue.bytes.len() + line.len() > limit {
            self.0.dropped.inc();
        } else {
            queue.bytes.extend_from_slice(line);
            self.0.filled.notify_one();
        }
    }

    pub fn flush(&self, timeout: Duration) {
        let busy = |queue: &mut Queue| queue.writing || !queue.bytes.is_empty();
        self.0.emptied.wait_while_for(&mut self.0.queue.lock(), busy, timeout);
    }
}

impl Shared {
    fn next_batch(&self) -> Vec<u8> {
        let mut queue = self.queue.lock();
        queue.writing = false;
        self.emptied.notify_all();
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
        let (filled, emptied) = (Condvar::new(), Condvar::new());
        let dropped = IntCounter::new("dropped", "lines").unwrap();
        let sink = Sink(Arc::new(Shared { queue: Mutex::default(), filled, emptied, dropped }));
        for (priority, mib, dropped) in [(Priority::Low, 2, 8), (Priority::High, 8, 12)] {
            (0..10).for_each(|_| sink.push(&vec![b'x'; 1 << 20], priority));
            let queued = sink.0.queue.lock().bytes.len();
            assert_eq!((queued, sink.0.dropped.get()), (mib << 20, dropped));
        }
    }
}
