//! Simulates a fleet of gates for `scripts/bench authority`.
//!
//! ```sh
//! BAILIFF_TOKEN=… bailiff-fleet PORT GATES REPORT_CONNECTIONS
//! ```
//!
//! Each simulated gate reads the feed of the authority on that loopback port, and sends reports as
//! a real gate does. The program prints `ready` when every gate has caught up and has reported. For
//! each change that has reached every gate, it prints the change's position and the Unix time. Any
//! failure ends the program.

mod gate;
#[path = "../../../src/feed/pace.rs"]
mod pace;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::SystemTime;

use gate::{Connection, Gate};
use tokio::sync::{Mutex, Semaphore};
use tokio::task::{JoinSet, LocalSet};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// How many gates are starting at any time.
const STARTING_GATES: usize = 256;

struct Fleet {
    port: u16,
    token: String,
    gates: usize,
    /// A real gate has a connection of its own for its reports. Simulated gates share some of these
    /// connections if the limit on open files is too low for that.
    report_connections: Vec<Mutex<Option<Connection>>>,
    starting: Semaphore,
    started: Cell<usize>,
    /// How many gates have the change at each position, until all have it.
    arrivals: RefCell<HashMap<u64, usize>>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [port, gates, report_connections] = &arguments[..] else {
        return Err("usage: bailiff-fleet PORT GATES REPORT_CONNECTIONS".into());
    };
    let fleet = Rc::new(Fleet {
        port: port.parse()?,
        token: std::env::var("BAILIFF_TOKEN")?,
        gates: gates.parse()?,
        report_connections: (0..report_connections.parse()?).map(|_| Mutex::default()).collect(),
        starting: Semaphore::new(STARTING_GATES),
        started: Cell::new(0),
        arrivals: RefCell::default(),
    });
    let local = LocalSet::new();
    let mut gates = JoinSet::new();
    for number in 0..fleet.gates {
        gates.spawn_local_on(Gate::new(fleet.clone(), number).run(), &local);
    }
    local.run_until(gates.join_next()).await.ok_or("there are no gates")??
}

impl Fleet {
    fn note_started(&self) {
        self.started.set(self.started.get() + 1);
        if self.started.get() == self.gates {
            println!("ready");
        }
    }

    fn note_arrival(&self, position: u64) -> Result<()> {
        let mut arrivals = self.arrivals.borrow_mut();
        let count = arrivals.entry(position).or_default();
        *count += 1;
        if *count == self.gates {
            arrivals.remove(&position);
            println!("{position} {}", SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64());
        }
        Ok(())
    }
}
