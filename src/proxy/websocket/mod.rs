//! A WebSocket tunnel that can be closed with a reason.

mod frames;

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

use self::frames::Frames;
use super::in_flight::{Direction, InFlightRequest};
use crate::policy::denial::Denial;

/// How long a client gets to take the rest of a frame and the close frame, and to hang up.
const GOODBYE: Duration = Duration::from_millis(300);
const CUT: io::ErrorKind = io::ErrorKind::ConnectionAborted;

pub async fn tunnel(client: OnUpgrade, upstream: OnUpgrade, in_flight: Arc<InFlightRequest>) {
    let Ok((client, upstream)) = tokio::try_join!(client, upstream) else { return };
    let mut client =
        Client { io: TokioIo::new(client), in_flight: &in_flight, frames: Frames::default() };
    let mut upstream = TokioIo::new(upstream);
    let (denial, deadline) = {
        let mut relay = pin!(tokio::io::copy_bidirectional(&mut client, &mut upstream));
        let cut = poll_fn(|context| in_flight.poll_cut(Direction::ToClient, context));
        let relaying = tokio::select! {
            biased;
            _ = cut => true,
            _ = &mut relay => false,
        };
        let Some(denial) = in_flight.cut() else { return };
        let deadline = Instant::now() + GOODBYE;
        if relaying {
            // Once cut, `Client` ends the relay where the frame under way ends.
            let _ = timeout_at(deadline, relay).await;
        }
        (denial, deadline)
    };
    drop(upstream);
    // In the middle of a frame, a close frame would be read as data.
    if client.frames.at_boundary() {
        let goodbye = async {
            client.io.write_all(&close_frame(denial)).await?;
            client.io.shutdown().await?;
            // Closing with unread input would reset the connection and could lose the frame.
            tokio::io::copy(&mut client.io, &mut tokio::io::sink()).await
        };
        let _ = timeout_at(deadline, goodbye).await;
    }
}

/// RFC 6455, section 5.5.1: "policy violation", or "going away" if the caller is not at fault.
fn close_frame(denial: &Denial) -> Vec<u8> {
    let blameless =
        denial.code().blames_upstream() || matches!(denial, Denial::StateUnavailable(_));
    let status: u16 = if blameless { 1001 } else { 1008 };
    let reason = denial.code().name().as_bytes();
    [&[0x88, 2 + reason.len() as u8], &status.to_be_bytes(), reason].concat()
}

/// The client's side, watched for traffic and for where the frames sent to it end. After a cut,
/// nothing more is read from it, and no new frame is started.
struct Client<'a> {
    io: TokioIo<Upgraded>,
    in_flight: &'a InFlightRequest,
    frames: Frames,
}

impl AsyncRead for Client<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.in_flight.cut().is_some() {
            let done = self.frames.at_boundary();
            return if done { Poll::Ready(Err(CUT.into())) } else { Poll::Pending };
        }
        let read = ready!(Pin::new(&mut self.io).poll_read(context, buffer));
        self.in_flight.idle_timer.end();
        Poll::Ready(read)
    }
}

impl AsyncWrite for Client<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        mut bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.in_flight.cut().is_some() {
            if self.frames.at_boundary() {
                return Poll::Ready(Err(CUT.into()));
            }
            bytes = &bytes[..bytes.len().min(self.frames.room())];
        }
        let written = ready!(Pin::new(&mut self.io).poll_write(context, bytes))?;
        self.frames.advance(&bytes[..written]);
        self.in_flight.idle_timer.end();
        let done = self.in_flight.cut().is_some() && self.frames.at_boundary();
        Poll::Ready(if done { Err(CUT.into()) } else { Ok(written) })
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
