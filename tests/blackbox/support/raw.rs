//! Wraps a bare TCP socket, for bytes that a well-behaved client would not send.

use std::io::ErrorKind;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{wait_for, with_timeout};

/// The opcodes of two kinds of WebSocket frame.
pub const WEBSOCKET_TEXT: u8 = 1;
pub const WEBSOCKET_CLOSE: u8 = 8;
/// The code in a WebSocket's close frame when the server gives up on the connection.
pub const GOING_AWAY: u16 = 1001;

pub struct RawConnection(pub TcpStream);

impl RawConnection {
    pub async fn connect(address: SocketAddr) -> Self {
        Self(TcpStream::connect(address).await.unwrap())
    }

    pub async fn accept(listener: &TcpListener) -> Self {
        Self(with_timeout("a connection", listener.accept()).await.unwrap().0)
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        with_timeout("a write", self.0.write_all(bytes.as_ref())).await.unwrap();
    }

    /// Reads up to and including `end`, and no further.
    pub async fn read_through(&mut self, end: &str) -> String {
        let mut read = Vec::new();
        while !read.ends_with(end.as_bytes()) {
            match with_timeout(end, self.0.read_u8()).await {
                Ok(byte) => read.push(byte),
                Err(error) => panic!("{error} after {:?}", String::from_utf8_lossy(&read)),
            }
        }
        String::from_utf8_lossy(&read).into()
    }

    pub async fn read_head(&mut self) -> String {
        self.read_through("\r\n\r\n").await
    }

    /// Returns whatever arrives until the peer closes or resets the connection.
    pub async fn read_to_end(&mut self) -> Vec<u8> {
        let mut read = Vec::new();
        let _ = with_timeout("the connection to close", self.0.read_to_end(&mut read)).await;
        read
    }

    /// Sends `bytes` again and again, until the peer has closed or reset the connection.
    pub async fn send_until_closed(&mut self, bytes: &[u8]) {
        let error =
            wait_for("the peer to hang up", async || self.0.write_all(bytes).await.err()).await;
        assert!(
            matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset),
            "{error}"
        );
    }

    /// Sends a short WebSocket text frame under a mask that changes nothing.
    pub async fn send_message(&mut self, text: &str) {
        self.send([&[0x81, 0x80 | text.len() as u8, 0, 0, 0, 0], text.as_bytes()].concat()).await;
    }

    /// Reads a short WebSocket frame, and returns its opcode and payload.
    pub async fn read_message(&mut self) -> (u8, Vec<u8>) {
        let [first, length] =
            with_timeout("a frame", self.0.read_u16()).await.unwrap().to_be_bytes();
        let mut payload = vec![0; length.into()];
        with_timeout("a payload", self.0.read_exact(&mut payload)).await.unwrap();
        (first & 0x0f, payload)
    }
}

/// Sends broken requests that hold `secret`, each on a connection of its own. A parser's error
/// might quote such input, and the server might then log that error.
pub async fn send_garbage_with(address: SocketAddr, secret: &str) {
    const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    // This GOAWAY frame reports a protocol error, and has the secret as its debug data.
    let payload = [&[0, 0, 0, 0, 0, 0, 0, 1], secret.as_bytes()].concat();
    let length = (payload.len() as u32).to_be_bytes();
    let go_away = [&length[1..], &[7, 0, 0, 0, 0, 0], &payload].concat();
    for garbage in [
        format!("{secret}\r\n\r\n").into_bytes(),
        format!("GET /{secret} HTTP/9.9\r\n\r\n").into_bytes(),
        format!("GET / HTTP/1.1\r\nAuthorization Bearer {secret}\r\n\r\n").into_bytes(),
        format!("GET / HTTP/1.1\r\nAuthorization: Bearer {secret}").into_bytes(),
        [HTTP2_PREFACE, secret.as_bytes()].concat(),
        [HTTP2_PREFACE, &go_away].concat(),
    ] {
        let mut connection = RawConnection::connect(address).await;
        connection.send(garbage).await;
        // This fails if the server has reset the connection already, which is just as good.
        let _ = connection.0.shutdown().await;
        connection.read_to_end().await;
    }
}
