//! A TCP server that misbehaves in ways that the real ones cannot be made to.

use std::io::Read;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};

/// It stops listening when dropped.
pub struct Fake {
    listener: TcpListener,
    heard: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Fake {
    /// Calls `respond` with each piece of data that a client sends.
    pub fn start(
        address: &str,
        respond: impl Fn(&[u8], &mut TcpStream) + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let fake = Self { listener: listener.try_clone().unwrap(), heard: Arc::default() };
        let heard = fake.heard.clone();
        let converse = Arc::new(move |mut client: TcpStream| {
            let mut piece = [0; 4096];
            while let Ok(length @ 1..) = client.read(&mut piece) {
                heard.lock().unwrap().push(piece[..length].to_vec());
                respond(&piece[..length], &mut client);
            }
            let _ = client.shutdown(Shutdown::Both);
        });
        std::thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let converse = converse.clone();
                std::thread::spawn(move || converse(client));
            }
        });
        fake
    }

    /// Accepts, and never says a word.
    pub fn silent(address: &str) -> Self {
        Self::start(address, |_, _| {})
    }

    /// Each piece that clients have sent.
    pub fn heard(&self) -> Vec<String> {
        self.heard
            .lock()
            .unwrap()
            .iter()
            .map(|piece| String::from_utf8_lossy(piece).into_owned())
            .collect()
    }
}

impl Drop for Fake {
    fn drop(&mut self) {
        nix::sys::socket::shutdown(self.listener.as_raw_fd(), nix::sys::socket::Shutdown::Both)
            .unwrap();
    }
}
