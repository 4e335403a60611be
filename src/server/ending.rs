//! Works out what ended a client connection, and writes one `debug` line about it.
//!
//! No single place knows the answer. The sweeper knows that it asked a connection to close, hyper
//! knows about errors, and only the socket knows whether the client closed first. An [`Ending`]
//! collects these facts, and they are not interpreted unless the line is enabled.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use super::activity::ConnectionActivity;
use super::error::{BoxError, describe_http_error, find_cause};

#[derive(Clone, Copy)]
pub(super) enum Cause {
    ClientClosed,
    ClientSentGoaway,
    NoKeepAlive,
    ProtocolError,
    IoError,
    TlsHandshakeFailed,
    HeadTimeout,
    LingerTimeout,
    IdleTimeout,
    Drain,
    ResponseBrokenOff,
    AbortedWhenIdle,
    AbortedAfterCut,
    ConnectionLimit,
    UnusedStreams,
    Upgraded,
}

/// What is known so far about the end of one connection.
#[derive(Default)]
pub(super) struct Ending {
    stage: Stage,
    /// Why the server chose to end the connection, if it did.
    decision: Option<Cause>,
}

/// How far the connection's task has come. An aborted task stays in the stage that it was in.
#[derive(Default)]
pub(super) enum Stage {
    TlsHandshake,
    TlsHandshakeFailed(io::Error),
    #[default]
    Serving,
    Finished(Result<(), BoxError>),
}

impl Cause {
    fn text(self) -> &'static str {
        match self {
            Self::ClientClosed => "the client closed the connection",
            Self::ClientSentGoaway => "the client sent GOAWAY",
            Self::NoKeepAlive => {
                "closed after a response: no keep-alive, or an unread request body"
            }
            Self::ProtocolError => "closed for a protocol error by the client",
            Self::IoError => "closed after an I/O error",
            Self::TlsHandshakeFailed => "the TLS handshake failed",
            Self::HeadTimeout => "closed at the head timeout",
            Self::LingerTimeout => "closed at the head timeout: still open after its last response",
            Self::IdleTimeout => "closed at the idle timeout",
            Self::Drain => "closed by the drain",
            Self::ResponseBrokenOff => "closed because a response was broken off",
            Self::AbortedWhenIdle => "aborted by the sweeper: still open after the idle timeout",
            Self::AbortedAfterCut => "aborted by the sweeper: a cut request did not end",
            Self::ConnectionLimit => "refused at the connection limit",
            Self::UnusedStreams => "closed to free the memory of streams that it does not use",
            Self::Upgraded => "its WebSocket tunnel ended",
        }
    }

    fn of_error(error: &(dyn Error + 'static)) -> Self {
        if let Some(hyper) = find_cause::<hyper::Error>(error) {
            if hyper.is_user() {
                return Self::ResponseBrokenOff;
            }
            if hyper.is_parse() {
                return Self::ProtocolError;
            }
            if hyper.is_incomplete_message() {
                return Self::ClientClosed;
            }
        }
        if let Some(http2) = find_cause::<h2::Error>(error) {
            return if http2.is_remote() { Self::ClientSentGoaway } else { Self::ProtocolError };
        }
        match find_cause::<io::Error>(error).map(io::Error::kind) {
            Some(
                ErrorKind::ConnectionReset
                | ErrorKind::BrokenPipe
                | ErrorKind::NotConnected
                | ErrorKind::UnexpectedEof,
            ) => Self::ClientClosed,
            Some(_) => Self::IoError,
            None => Self::ProtocolError,
        }
    }
}

impl Ending {
    pub fn enter(&mut self, stage: Stage) {
        self.stage = stage;
    }

    /// Notes that the server asked the connection to close. Only the first reason is kept.
    pub fn note_close(&mut self, cause: Cause) {
        if self.is_running() {
            self.decision.get_or_insert(cause);
        }
    }

    /// Notes what ends the connection, in place of any earlier request to close.
    pub fn note_final(&mut self, cause: Cause) {
        if self.is_running() {
            self.decision = Some(cause);
        }
    }

    /// A WebSocket tunnel outlives the task. The sweeper still visits its connection, to no effect.
    fn is_running(&self) -> bool {
        matches!(self.stage, Stage::TlsHandshake | Stage::Serving)
    }

    pub fn log(&self, listener: &'static str, peer: SocketAddr, activity: &ConnectionActivity) {
        if !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }
        let cause = self.cause(activity);
        let error: Option<&(dyn Error + 'static)> = match &self.stage {
            Stage::TlsHandshakeFailed(error) => Some(error),
            Stage::Finished(Err(error)) => Some(&**error),
            Stage::TlsHandshake | Stage::Serving | Stage::Finished(Ok(())) => None,
        };
        if matches!(self.stage, Stage::TlsHandshake | Stage::TlsHandshakeFailed(_)) {
            let cause = error.map_or_else(|| cause.text().into(), describe_http_error);
            tracing::debug!(listener, %peer, cause, "TLS handshake with a client failed");
        }
        log(listener, peer, cause, error);
    }

    fn cause(&self, activity: &ConnectionActivity) -> Cause {
        match (&self.stage, self.decision) {
            (Stage::TlsHandshakeFailed(_), _) => Cause::TlsHandshakeFailed,
            (_, Some(decision)) => decision,
            // Apart from the connection's own timeouts, only a cut request aborts the task.
            (Stage::TlsHandshake | Stage::Serving, None) => Cause::AbortedAfterCut,
            (Stage::Finished(Err(error)), None) => Cause::of_error(&**error),
            (Stage::Finished(Ok(())), None) if activity.client_has_closed() => Cause::ClientClosed,
            (Stage::Finished(Ok(())), None) if activity.is_http2() => Cause::ClientSentGoaway,
            (Stage::Finished(Ok(())), None) => Cause::NoKeepAlive,
        }
    }
}

pub(super) fn log(
    listener: &'static str,
    peer: SocketAddr,
    cause: Cause,
    error: Option<&(dyn Error + 'static)>,
) {
    tracing::debug!(
        listener,
        %peer,
        cause = cause.text(),
        error = error.map(describe_http_error),
        "client connection ended"
    );
}
