//! Relays TCP connections to an authority, so that a test can cut or delay them.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

const PIECE_BYTES: usize = 16;

pub struct Relay {
    pub url: String,
    open: watch::Sender<bool>,
    pause: watch::Sender<Duration>,
}

impl Relay {
    pub async fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (open, state) = watch::channel(true);
        let (pause, current_pause) = watch::channel(Duration::ZERO);
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let mut state = state.clone();
                let pause = current_pause.clone();
                let relay = async move {
                    let mut server = TcpStream::connect(target).await?;
                    let (mut from_client, to_client) = client.split();
                    let (from_server, mut to_server) = server.split();
                    tokio::select! {
                        sent = tokio::io::copy(&mut from_client, &mut to_server) => sent.map(drop),
                        received = download(from_server, to_client, pause) => received,
                    }
                };
                tokio::spawn(async move {
                    tokio::select! {
                        biased;
                        _ = state.wait_for(|open| !open) => {}
                        _ = relay => {}
                    }
                });
            }
        });
        Self { url, open, pause }
    }

    /// While it is not open, every connection is dropped.
    pub fn set_open(&self, open: bool) {
        self.open.send_replace(open);
    }

    /// Slows the authority's answers down, with this pause after every `PIECE_BYTES`.
    pub fn set_pause(&self, pause: Duration) {
        self.pause.send_replace(pause);
    }
}

async fn download(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    pause: watch::Receiver<Duration>,
) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let pause = *pause.borrow();
        let piece = if pause.is_zero() { buffer.len() } else { PIECE_BYTES };
        let length = from.read(&mut buffer[..piece]).await?;
        if length == 0 {
            return Ok(());
        }
        to.write_all(&buffer[..length]).await?;
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }
}
