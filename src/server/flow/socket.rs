//! Sets up a TCP socket, of a client or to the upstream.

use std::io;

use tokio::net::TcpStream;

/// Linux would take megabytes for a peer that is not reading, and count them towards the memory
/// limit of the container. This limit leaves out the bytes under way, so it costs no speed.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 128 * 1024;

pub fn configure_socket(stream: &TcpStream) -> io::Result<()> {
    // Some sandboxes lack this option, and the connection works without it.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
    stream.set_nodelay(true)
}
