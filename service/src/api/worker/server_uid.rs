//! Finds out whose process is at the other end of a local TCP connection, by sock_diag(7).

use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const TCP_ESTABLISHED: u8 = 1;
/// The size of an `nlmsghdr` and an `inet_diag_req_v2`.
const REQUEST_BYTES: u32 = 72;
/// Offsets in a reply, which is an `nlmsghdr` and an `inet_diag_msg`.
const KIND_AT: usize = 4;
const STATE_AT: usize = 17;
const UID_AT: usize = 80;

/// The UID that has accepted this connection. It is `None` for a server on another machine.
pub(super) fn of(stream: &TcpStream) -> Option<u32> {
    let request = request(stream.peer_addr().ok()?, stream.local_addr().ok()?);
    let (family, protocol) = (AddressFamily::Netlink, SockProtocol::NetlinkSockDiag);
    let kernel = socket(family, SockType::Datagram, SockFlag::SOCK_CLOEXEC, protocol).ok()?;
    send(kernel.as_raw_fd(), &request, MsgFlags::empty()).ok()?;
    // The kernel has answered by the time that the request is sent.
    let mut buffer = [0; 1024];
    let length = recv(kernel.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT).ok()?;
    let reply = buffer.get(..length)?;
    let uid = u32::from_ne_bytes(*reply.get(UID_AT..)?.first_chunk()?);
    // If it finds no connection, the kernel describes whoever listens on the port.
    let is_the_connection = reply[KIND_AT..].starts_with(&SOCK_DIAG_BY_FAMILY.to_ne_bytes())
        && reply[STATE_AT] == TCP_ESTABLISHED;
    is_the_connection.then_some(uid)
}

/// The request for the server's socket of one connection.
fn request(server: SocketAddr, client: SocketAddr) -> Vec<u8> {
    let (family, interface) = match server {
        SocketAddr::V4(_) => (libc::AF_INET, 0),
        SocketAddr::V6(address) => (libc::AF_INET6, address.scope_id()),
    };
    let padded = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => [&ip.octets()[..], &[0; 12]].concat(),
        IpAddr::V6(ip) => ip.octets().into(),
    };
    let (sequence_and_sender, all_states, no_cookie) = ([0; 8], [0xff; 4], [0xff; 8]);
    [
        &REQUEST_BYTES.to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &sequence_and_sender,
        &[family as u8, libc::IPPROTO_TCP as u8, 0, 0],
        &all_states,
        &server.port().to_be_bytes(),
        &client.port().to_be_bytes(),
        &padded(server),
        &padded(client),
        &interface.to_ne_bytes(),
        &no_cookie,
    ]
    .concat()
}
