//! Copies the bytes of a WebSocket in both directions, and closes it with a reason when it is cut.
//!
//! Invariants:
//!
//! - The bytes are copied unchanged. So subprotocols and extensions, such as compression, are a
//!   matter between the client and the upstream.
//! - Once the request is cut, nothing more from the client is read for the upstream, and no new
//!   frame from the upstream is started. A frame that is under way may be completed.
//! - The close frame is sent only between two frames. Inside a frame, the client would read it as
//!   data. If the frame under way is not completed in time, the connection is closed without one.
//! - An open tunnel ends within [`CLOSE_TIMEOUT`] of a cut, whatever the two peers do.
//!
//! A WebSocket crate would parse, unmask and buffer every message, and would have to support every
//! extension that the peers agree on. The tunnel needs only to know where frames end.

pub(super) mod frames;

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Instant, timeout_at};

use self::frames::FrameFollower;
use super::in_flight::{Direction, InFlightRequest, debug_request};
use crate::policy::denial::Denial;
use crate::policy::describe;

/// How long a client gets to take the rest of a frame and the close frame, and to disconnect.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(300);
/// The error with which [`ClientSide`] stops the copying after a cut.
const CUT: io::ErrorKind = io::ErrorKind::ConnectionAborted;

/// The first byte of an unfragmented close frame, and two status codes (RFC 6455, section 7.4.1).
const FINAL_CLOSE_FRAME: u8 = 0x88;
const GOING_AWAY: u16 = 1001;
const POLICY_VIOLATION: u16 = 1008;

/// The client's end of the tunnel. It notes traffic for the idle timeout, and stops the copying at
/// the first frame boundary after a cut.
struct ClientSide<'a> {
    io: TokioIo<Upgraded>,
    in_flight: &'a InFlightRequest,
    /// Follows the frames that are written to the client.
    frames: FrameFollower,
    /// The peer that closed or failed first, as far as this end can see.
    first_to_close: Option<Side>,
}

#[derive(Clone, Copy)]
enum Side {
    Client,
    Upstream,
}

enum CopyEnd<'a> {
    /// A peer closed its connection, or a connection failed with this error.
    Closed(Option<io::Error>),
    /// The gate cut the request, and must be done with the client by `deadline`.
    Cut { denial: &'a Denial, deadline: Instant },
}

pub async fn tunnel(client: OnUpgrade, upstream: OnUpgrade, in_flight: Arc<InFlightRequest>) {
    let (client, upstream) = match tokio::try_join!(client, upstream) {
        Ok(upgraded) => upgraded,
        Err(error) => return log_end(&in_flight, "the upgrade failed", Some(&error)),
    };
    debug_request!(in_flight, "WebSocket tunnel opened");
    let mut client = ClientSide {
        io: TokioIo::new(client),
        in_flight: &in_flight,
        frames: FrameFollower::default(),
        first_to_close: None,
    };
    let mut upstream = TokioIo::new(upstream);

    match copy(&mut client, &mut upstream).await {
        CopyEnd::Closed(error) => {
            let cause = match client.first_to_close {
                Some(Side::Client) => "the client closed the connection",
                // An error that the client's end did not see came from the upstream's end.
                Some(Side::Upstream) | None => "the upstream closed the connection",
            };
            log_end(&in_flight, cause, error.as_ref().map(|error| error as _));
        }
        CopyEnd::Cut { denial, deadline } => {
            drop(upstream);
            if client.frames.is_between_frames() {
                log_end(&in_flight, "cut by the gate, with a close frame", Some(denial));
                // The connection is closed next, whether or not the client took the frame.
                let _ = timeout_at(deadline, client.close(denial)).await;
            } else {
                log_end(&in_flight, "cut by the gate, in the middle of a frame", Some(denial));
            }
        }
    }
}

/// Copies in both directions, until the peers are done or the request is cut.
async fn copy<'a>(client: &mut ClientSide<'a>, upstream: &mut TokioIo<Upgraded>) -> CopyEnd<'a> {
    let in_flight = client.in_flight;
    let mut copying = pin!(tokio::io::copy_bidirectional(client, upstream));
    let cut = poll_fn(|context| in_flight.poll_cut(Direction::ToClient, context));
    let result = tokio::select! {
        biased;
        _ = cut => None,
        result = &mut copying => Some(result),
    };
    let Some(denial) = in_flight.cut_reason() else {
        return CopyEnd::Closed(result.and_then(Result::err));
    };
    let deadline = Instant::now() + CLOSE_TIMEOUT;
    if result.is_none() {
        // The copying goes on until `ClientSide` stops it at the end of the current frame.
        let _ = timeout_at(deadline, copying).await;
    }
    CopyEnd::Cut { denial, deadline }
}

fn log_end(
    in_flight: &InFlightRequest,
    cause: &'static str,
    error: Option<&(dyn std::error::Error + 'static)>,
) {
    debug_request!(in_flight, cause, error = error.map(describe), "WebSocket tunnel ended");
}

/// A close frame whose reason is the denial's error code (RFC 6455, section 5.5.1).
fn close_frame(denial: &Denial) -> Vec<u8> {
    let client_is_blameless =
        denial.code().blames_upstream() || matches!(denial, Denial::StateUnavailable(_));
    let status = if client_is_blameless { GOING_AWAY } else { POLICY_VIOLATION };
    let payload = [&status.to_be_bytes()[..], denial.code().name().as_bytes()].concat();
    // Every error code is short enough for the length to fit in seven bits.
    [&[FINAL_CLOSE_FRAME, payload.len() as u8][..], &payload].concat()
}

impl ClientSide<'_> {
    fn is_cut(&self) -> bool {
        self.in_flight.cut_reason().is_some()
    }

    fn must_stop(&self) -> bool {
        self.is_cut() && self.frames.is_between_frames()
    }

    fn note_close(&mut self, side: Side) {
        self.first_to_close.get_or_insert(side);
    }

    async fn close(&mut self, denial: &Denial) -> io::Result<()> {
        self.io.write_all(&close_frame(denial)).await?;
        self.io.shutdown().await?;
        // Closing with unread input would reset the connection, and the frame could be lost.
        tokio::io::copy(&mut self.io, &mut tokio::io::sink()).await?;
        Ok(())
    }
}

impl AsyncRead for ClientSide<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.must_stop() {
            return Poll::Ready(Err(CUT.into()));
        }
        if self.is_cut() {
            // No wake-up is needed. The other direction ends the copying, or the deadline does.
            return Poll::Pending;
        }
        let already_filled = buffer.filled().len();
        let result = ready!(Pin::new(&mut self.io).poll_read(context, buffer));
        if result.is_err() || buffer.filled().len() == already_filled {
            self.note_close(Side::Client);
        }
        self.in_flight.note_progress();
        Poll::Ready(result)
    }
}

impl AsyncWrite for ClientSide<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        mut bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.must_stop() {
            return Poll::Ready(Err(CUT.into()));
        }
        if self.is_cut() {
            bytes = &bytes[..bytes.len().min(self.frames.known_remainder())];
        }
        let result = ready!(Pin::new(&mut self.io).poll_write(context, bytes));
        let written = result.inspect_err(|_| self.note_close(Side::Client))?;
        self.frames.advance(&bytes[..written]);
        self.in_flight.note_progress();
        Poll::Ready(if self.must_stop() { Err(CUT.into()) } else { Ok(written) })
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    /// The copying shuts this end down when it has read the end of the upstream's input.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.note_close(Side::Upstream);
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
