//! Connections in which every wait ends at one deadline.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use openssl::ssl::SslStream;

/// A connection, with or without TLS.
#[derive(Debug)]
pub(crate) enum Stream {
    Plain(Socket),
    Tls(SslStream<Socket>),
}

/// A TCP connection with a deadline. A server that sends a byte now and then cannot extend it.
#[derive(Debug)]
pub(crate) struct Socket {
    tcp: TcpStream,
    deadline: Instant,
    response_seen: ResponseSeen,
}

/// A flag that says whether a server has sent anything. It is shared, since a failed handshake
/// consumes the socket.
#[derive(Clone, Debug, Default)]
pub(crate) struct ResponseSeen(Arc<AtomicBool>);

impl ResponseSeen {
    /// Records that the server has sent something.
    pub(crate) fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Whether the server has sent anything.
    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "no answer in time")
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    deadline
        .checked_duration_since(Instant::now())
        .filter(|left| !left.is_zero())
        .ok_or_else(timed_out)
}

impl Socket {
    /// Resolves the host, and connects to the first address that accepts.
    pub(crate) fn connect(host: &str, port: u16, deadline: Instant) -> io::Result<Self> {
        let addresses = resolve(host, port, deadline)?;
        let mut failure = io::Error::other("the name has no address");
        for (tried, address) in addresses.iter().enumerate() {
            // A dead address must leave time for the others.
            let share = time_left(deadline)? / u32::try_from(addresses.len() - tried).unwrap_or(1);
            match TcpStream::connect_timeout(address, share) {
                Ok(tcp) => {
                    tcp.set_nodelay(true)?;
                    return Ok(Self { tcp, deadline, response_seen: ResponseSeen::default() });
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Makes the socket set this flag when it receives anything.
    pub(crate) fn reporting_to(self, response_seen: ResponseSeen) -> Self {
        Self { response_seen, ..self }
    }

    fn until_deadline<T>(
        &mut self,
        mut call: impl FnMut(&mut TcpStream, Duration) -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match call(&mut self.tcp, time_left(self.deadline)?) {
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock
                    ) => {}
                result => return result,
            }
        }
    }
}

/// getaddrinfo(3) takes no deadline, so it runs in a thread that we can leave behind.
fn resolve(host: &str, port: u16, deadline: Instant) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![SocketAddr::new(address, port)]);
    }
    let (sender, receiver) = mpsc::channel();
    let name = (host.to_owned(), port);
    // The new thread inherits this mask, so that the host's signals never go to it.
    let mask = nix::sys::signal::SigSet::all()
        .thread_swap_mask(nix::sys::signal::SigmaskHow::SIG_SETMASK)?;
    let thread = std::thread::Builder::new()
        .stack_size(1 << 20)
        .spawn(move || drop(sender.send(name.to_socket_addrs())));
    mask.thread_set_mask()?;
    let thread = thread?;
    let addresses = receiver
        .recv_timeout(time_left(deadline)?)
        .map_err(|_| io::Error::other("no answer from DNS in time"))?;
    let _ = thread.join();
    Ok(addresses?.collect())
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.until_deadline(|tcp, left| {
            tcp.set_read_timeout(Some(left)).and_then(|()| tcp.read(buffer))
        })?;
        if length > 0 {
            self.response_seen.set();
        }
        Ok(length)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.until_deadline(|tcp, left| {
            tcp.set_write_timeout(Some(left)).and_then(|()| tcp.write(bytes))
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream {
    /// Sets the deadline for the next reads and writes.
    pub(crate) fn set_deadline(&mut self, deadline: Instant) {
        match self {
            Self::Plain(socket) => socket.deadline = deadline,
            Self::Tls(tls) => tls.get_mut().deadline = deadline,
        }
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(socket) => socket.read(buffer),
            Self::Tls(tls) => tls.read(buffer),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(socket) => socket.write(bytes),
            Self::Tls(tls) => tls.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
