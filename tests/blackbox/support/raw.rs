//! A bare socket, for bytes that a well-behaved client would not send.

use std::io::ErrorKind;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{wait_for, with_timeout};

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

    /// Whatever arrives until the peer closes or resets the connection.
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

    /// The opcode and payload of a short WebSocket frame.
    pub async fn read_message(&mut self) -> (u8, Vec<u8>) {
        let [first, length] =
            with_timeout("a frame", self.0.read_u16()).await.unwrap().to_be_bytes();
        let mut payload = vec![0; length.into()];
        with_timeout("a payload", self.0.read_exact(&mut payload)).await.unwrap();
        (first & 0x0f, payload)
    }
}
