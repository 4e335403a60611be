//! The errors of HTTP connections, and a description of them that is safe to log.

use std::error::Error;

use crate::policy::describe;

pub type BoxError = Box<dyn Error + Send + Sync>;

/// Describes an error of an HTTP connection without quoting the peer.
///
/// The errors of hyper and rustls hold no part of a request or a response. The one exception is an
/// HTTP/2 GOAWAY, whose debug data is any text that the peer chooses. That data is left out.
pub fn describe_http_error(error: &(dyn Error + 'static)) -> String {
    if let Some(http2) = find_cause::<h2::Error>(error)
        && http2.is_go_away()
        && http2.is_remote()
        && let Some(reason) = http2.reason()
    {
        return format!("the peer sent GOAWAY with the code {reason:?}");
    }
    describe(error)
}

/// h2 does not give an I/O error as the source of its own error, so this unwraps it.
pub fn http2_error(error: h2::Error) -> BoxError {
    match error.get_io() {
        Some(io) => std::io::Error::new(io.kind(), io.to_string()).into(),
        None => error.into(),
    }
}

/// Returns the first error of type `E` among `error` and its causes.
pub fn find_cause<'a, E: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a E> {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    causes.find_map(|cause| cause.downcast_ref())
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn the_debug_data_of_a_goaway_is_left_out() {
        const SETTINGS: &[u8] = &[0, 0, 0, 4, 0, 0, 0, 0, 0];
        const GOAWAY: &[u8] = b"\0\0\x0e\x07\0\0\0\0\0\0\0\0\0\0\0\0\x01secret";
        let (io, mut peer) = tokio::io::duplex(1024);
        peer.write_all(&[SETTINGS, GOAWAY].concat()).await.unwrap();
        peer.shutdown().await.unwrap();
        let (_sender, connection) = h2::client::handshake(io).await.unwrap();
        let error = connection.await.unwrap_err();

        assert!(describe(&error).contains("secret"), "{error}");
        assert_eq!(
            describe_http_error(&error),
            "the peer sent GOAWAY with the code PROTOCOL_ERROR"
        );
    }
}
