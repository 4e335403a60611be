//! What a client connection is doing, as far as its timeouts need to know.
//!
//! The connection's task notes events here, and the sweeper turns them into two durations: how long
//! the connection has been idle, and how long the current request head has been under way.
//!
//! Invariants:
//!
//! - Noting an event takes no lock and reads no clock, because every request does it.
//! - The head timer runs from the moment of the accept, so it also covers the TLS handshake. For a
//!   later head it runs from the first byte. Further bytes of the same head do not restart it, so a
//!   client cannot keep a connection by sending a head slowly.
//! - The idle timer runs only while no request is open. Writing a response restarts it, because
//!   hyper may still be writing after the request's guard is gone. HTTP/2 pings do not restart it.
//!
//! hyper reports neither the start of a head nor its progress in writing, so `observed_io.rs` takes
//! both from the bytes on the socket.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use http::Version;

use super::sweeper::IdleTimer;

#[derive(Default)]
pub(super) struct ConnectionActivity {
    open_requests: AtomicUsize,
    /// This is false while the head timer runs, as it does on a new connection.
    between_heads: AtomicBool,
    /// Whether the last request was an HTTP/1 upload, which may have been answered before its end.
    uploading: AtomicBool,
    http2: AtomicBool,
    client_closed: AtomicBool,
    shut_down: AtomicBool,
    /// Whether an HTTP/1 response may still be to come, although no request is open.
    responding: AtomicBool,
    /// Whether the last write, flush or shutdown had to wait for the client.
    write_is_blocked: AtomicBool,
    /// Whether the sweeper has asked to park the connection. This stays true while it is parked.
    parking: AtomicBool,
    keeps_socket_open: AtomicBool,
    head_timer: IdleTimer,
    idle_timer: IdleTimer,
}

impl ConnectionActivity {
    pub fn request_begins(&self, version: Version, has_body: bool) {
        self.open_requests.fetch_add(1, Relaxed);
        self.idle_timer.reset();
        // In HTTP/2 the next head may have begun already, so only the frames can tell.
        if version != Version::HTTP_2 {
            self.uploading.store(has_body, Relaxed);
            self.between_heads.store(true, Relaxed);
        }
        self.head_timer.reset();
    }

    pub fn request_ends(&self) {
        self.open_requests.fetch_sub(1, Relaxed);
    }

    /// Bytes that arrive while no request is open belong to the next head.
    pub fn http1_bytes_read(&self) {
        if self.open_requests.load(Relaxed) == 0 {
            self.between_heads.store(false, Relaxed);
        }
    }

    pub fn http1_bytes_written(&self) {
        // What was read before this response was the rest of its request's body, and not a head.
        self.between_heads.store(true, Relaxed);
        self.idle_timer.reset();
    }

    pub fn http2_begins(&self) {
        self.http2.store(true, Relaxed);
    }

    /// `in_head` says whether a head is under way after the bytes that were just read.
    pub fn http2_bytes_read(&self, in_head: bool) {
        self.between_heads.store(!in_head, Relaxed);
    }

    pub fn http2_head_ends(&self) {
        self.head_timer.reset();
    }

    pub fn http2_data_written(&self) {
        self.idle_timer.reset();
    }

    pub fn client_closes(&self) {
        self.client_closed.store(true, Relaxed);
    }

    /// The server has closed its side. The head timer limits how long it waits for the client.
    pub fn server_shuts_down(&self) {
        self.shut_down.store(true, Relaxed);
        self.between_heads.store(false, Relaxed);
    }

    pub fn set_responding(&self, is_responding: bool) {
        self.responding.store(is_responding, Relaxed);
    }

    pub fn set_write_blocked(&self, is_blocked: bool) {
        self.write_is_blocked.store(is_blocked, Relaxed);
    }

    /// Returns whether this is news, so that the connection's task has to be woken.
    pub fn ask_to_park(&self) -> bool {
        self.is_between_messages() && !self.parking.swap(true, Relaxed)
    }

    /// Whether the sweeper has asked to park the connection, and nothing has begun since.
    pub fn should_park(&self) -> bool {
        if !self.parking.load(Relaxed) {
            return false;
        }
        if !self.is_between_messages() {
            self.cancel_parking();
            return false;
        }
        true
    }

    pub fn cancel_parking(&self) {
        self.parking.store(false, Relaxed);
    }

    /// While `action` runs, a shutdown of the socket does nothing.
    pub fn keeping_socket_open<T>(&self, action: impl FnOnce() -> T) -> T {
        self.keeps_socket_open.store(true, Relaxed);
        let result = action();
        self.keeps_socket_open.store(false, Relaxed);
        result
    }

    pub fn keeps_socket_open(&self) -> bool {
        self.keeps_socket_open.load(Relaxed)
    }

    fn is_between_messages(&self) -> bool {
        self.open_requests.load(Relaxed) == 0
            && !self.is_http2()
            && !self.is_in_head()
            && !self.is_shut_down()
            && !self.responding.load(Relaxed)
            && !self.write_is_blocked.load(Relaxed)
    }

    pub fn is_uploading(&self) -> bool {
        self.uploading.load(Relaxed)
    }

    pub fn is_in_head(&self) -> bool {
        !self.between_heads.load(Relaxed)
    }

    pub fn is_http2(&self) -> bool {
        self.http2.load(Relaxed)
    }

    pub fn client_has_closed(&self) -> bool {
        self.client_closed.load(Relaxed)
    }

    pub fn is_shut_down(&self) -> bool {
        self.shut_down.load(Relaxed)
    }

    pub fn idle_for(&self, now: Instant) -> Duration {
        if self.open_requests.load(Relaxed) > 0 {
            self.idle_timer.reset();
        }
        self.idle_timer.elapsed(now)
    }

    pub fn in_head_for(&self, now: Instant) -> Duration {
        if self.between_heads.load(Relaxed) {
            self.head_timer.reset();
        }
        self.head_timer.elapsed(now)
    }
}
