//! The body of a request that is sent to the upstream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::replay::{Recording, ReplayBody};
use crate::server::{BoxError, IncomingBody, Share};

#[derive(Default)]
pub enum UpstreamBody {
    /// The body is empty, or all of it has been sent.
    #[default]
    Done,
    /// The client's body, read through `relay`.
    Relayed { source: IncomingBody, relay: Arc<dyn UploadRelay> },
    /// One attempt at a body that is recorded, so that it can be sent again.
    Replayed(Box<ReplayBody<UpstreamBody>>),
}

/// Reads a client's body on behalf of the request that the body belongs to.
///
/// `InFlightRequest` is the only implementation. That type holds a connection, whose type names the
/// body, so the body refers back to it through this trait.
pub trait UploadRelay: Send + Sync {
    fn poll_upload(&self, source: &mut IncomingBody, context: &mut Context<'_>)
    -> Poll<UploadStep>;
}

/// The result of one poll of a client's body.
pub enum UploadStep {
    /// The body keeps its source and its relay.
    More(Result<Frame<Bytes>, BoxError>),
    /// The body has ended or was cut, so it drops its source and its relay.
    Last(Option<Result<Frame<Bytes>, BoxError>>),
}

impl UpstreamBody {
    /// Records this body from here on, as it is sent.
    pub(super) fn start_recording(&mut self, share: &Arc<Share>) -> Recording<Self> {
        let (recording, first_attempt) = Recording::start(std::mem::take(self), share);
        *self = first_attempt.into();
        recording
    }
}

impl From<ReplayBody<Self>> for UpstreamBody {
    fn from(attempt: ReplayBody<Self>) -> Self {
        Self::Replayed(Box::new(attempt))
    }
}

impl Body for UpstreamBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        match this {
            Self::Done => Poll::Ready(None),
            Self::Relayed { source, relay } => match ready!(relay.poll_upload(source, context)) {
                UploadStep::More(frame) => Poll::Ready(Some(frame)),
                UploadStep::Last(frame) => {
                    *this = Self::Done;
                    Poll::Ready(frame)
                }
            },
            Self::Replayed(attempt) => Pin::new(&mut **attempt).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Done => true,
            Self::Relayed { source, .. } => source.is_end_stream(),
            Self::Replayed(attempt) => attempt.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Done => SizeHint::with_exact(0),
            Self::Relayed { source, .. } => source.size_hint(),
            Self::Replayed(attempt) => attempt.size_hint(),
        }
    }
}
