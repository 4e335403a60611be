//! Serves an HTTP/2 connection through h2, with a task for each stream.
//!
//! hyper would do this too, but it fixes the connection's window at the handshake. Every client
//! would then be promised either too much memory or too little speed.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::{Builder, SendResponse};
use http::header::{DATE, TE};
use http::{HeaderValue, Method, Request, Response};
use http_body::Body;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimePrinter;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::Handle;

use super::body::OutgoingBody;
use super::connection::{Admission, Connection};
use super::ending::Cause;
use super::error::{BoxError, http2_error};
use super::flow::{IncomingBody, WindowTuner, prepare_http2_head, send_http2_body};
use super::handler::{self, Handler, HandlerReply, MAX_HEAD_BYTES};
use super::reply::Reply;
use super::request::Peer;
use super::streams::{StreamRecord, StreamSlot};
use super::task::Task;

const STREAMS_PER_CONNECTION: u32 = 1024;
/// h2 ends a connection whose waiting small frames cost more than this. Frames wait in h2 only
/// until their stream's task runs, but a proxy may send thousands of small messages at once.
const SMALL_FRAME_BUDGET: usize = 8 << 20;

/// One stream, from its request's head to the end of its response.
struct Stream {
    reply: HandlerReply,
    respond: SendResponse<Bytes>,
    is_head_request: bool,
    slot: Option<Arc<StreamSlot>>,
    record: StreamRecord,
}

pub(super) async fn serve<I>(
    connection: &Arc<Connection>,
    io: I,
    peer: Peer,
    handler: &Handler,
) -> Result<(), BoxError>
where
    I: AsyncRead + AsyncWrite + Unpin,
{
    let handshake = Builder::new()
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_window_size(WindowTuner::stream_window(&connection.share))
        .data_frame_budget(SMALL_FRAME_BUDGET)
        // A proxy in front cancels many requests at once when their clients leave.
        .max_pending_accept_reset_streams(STREAMS_PER_CONNECTION as usize)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .handshake(io);
    let mut http2 = handshake.await.map_err(http2_error)?;
    let mut tuner = WindowTuner::new(connection.upload_window.clone(), &connection.share);
    let mut shutdown_has_begun = false;
    poll_fn(|context| {
        if connection.is_closing() && !shutdown_has_begun {
            shutdown_has_begun = true;
            http2.graceful_shutdown();
        }
        loop {
            if let Some(size) = tuner.tune(context) {
                http2.set_target_window_size(size);
            }
            let Some(accepted) = ready!(http2.poll_accept(context)) else {
                return Poll::Ready(Ok(()));
            };
            let (request, respond) = accepted.map_err(http2_error)?;
            let stream = Stream::begin(connection, request, respond, peer, handler);
            if connection.streams.is_flooding() {
                connection.abort(Cause::UnusedStreams);
                return Poll::Pending;
            }
            Task::default().spawn(&Handle::current(), async {
                // Either the client has reset the stream, or the connection logs the error.
                let _ = stream.finish().await;
            });
        }
    })
    .await
}

impl Stream {
    fn begin(
        connection: &Arc<Connection>,
        request: Request<RecvStream>,
        respond: SendResponse<Bytes>,
        peer: Peer,
        handler: &Handler,
    ) -> Self {
        let is_head_request = request.method() == Method::HEAD;
        let request =
            request.map(|body| IncomingBody::http2(body, Some(&connection.upload_window)));
        let mut slot = connection.streams.take_slot().map(Arc::new);
        let admission = match slot.clone() {
            Some(slot) => Admission::Http2 { _slot: slot },
            None => Admission::OverLimit,
        };
        let reply = handler::call(handler, connection, request, peer, admission);
        // A burst of refusals would otherwise hold their slots until their tasks run.
        if matches!(&reply, Reply::Now(Some(Ok(response))) if response.body().is_brief()) {
            slot = None;
        }
        Self { reply, respond, is_head_request, slot, record: connection.streams.add_record() }
    }

    async fn finish(mut self) -> Result<(), h2::Error> {
        let response = poll_fn(|context| match Pin::new(&mut self.reply).poll(context) {
            Poll::Ready(Ok(response)) => Poll::Ready(Ok(response)),
            Poll::Pending => self.respond.poll_reset(context)?.map(|reason| Err(reason.into())),
        });
        let response: Result<_, h2::Error> = response.await;
        let (mut head, mut body) = response?.into_parts();
        drop(self.reply);
        if self.is_head_request {
            body = OutgoingBody::Done;
        }
        let has_body = !body.is_end_stream();
        let length = if has_body { body.size_hint().exact() } else { None };
        prepare_http2_head(&mut head.headers, length);
        head.headers.remove(TE);
        if !head.headers.contains_key(DATE)
            && let Some(date) = date()
        {
            head.headers.insert(DATE, date);
        }
        let stream = self.respond.send_response(Response::from_parts(head, ()), !has_body)?;
        if !has_body {
            return Ok(());
        }
        let slot = if body.is_brief() { None } else { self.slot.take() };
        drop(self.slot);
        send_http2_body(body, stream, (slot, self.record)).await
    }
}

/// The current time, for the `Date` header. Each thread formats it once a second.
fn date() -> Option<HeaderValue> {
    thread_local! {
        static LAST: RefCell<(i64, Option<HeaderValue>)> = const { RefCell::new((0, None)) };
    }
    let now = Timestamp::now();
    LAST.with_borrow_mut(|(second, value)| {
        if *second != now.as_second() {
            *second = now.as_second();
            let text = DateTimePrinter::new().timestamp_to_rfc9110_string(&now);
            *value = text.ok().and_then(|text| text.try_into().ok());
        }
        value.clone()
    })
}
