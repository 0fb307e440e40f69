//! The two addresses of a daemon's control socket.
//!
//! One is an abstract name made from the mount's line in the mount table. It leads to that mount's daemon whatever has
//! become of the store, but only from the same network namespace. The other is a file in the store, by which containers
//! reach a daemon, and by which a command finds all the daemons that share the store.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::{Path, PathBuf};

use rustix::net::sockopt::socket_peercred;

use super::table::Mounted;

/// The directory of a store that has its daemons' sockets.
pub const SOCKETS: &str = "sockets";
/// The socket of the one daemon that a store had in earlier releases.
pub const EARLIER_SOCKET: &str = "control";

/// The abstract socket name of a mount's daemon.
pub fn named_after(mount: &Mounted) -> io::Result<SocketAddr> {
    let (store, (major, minor)) = (blake3::hash(mount.store.as_os_str().as_encoded_bytes()).to_hex(), mount.device);
    SocketAddr::from_abstract_name(format!("collectionfs/{}/{major}:{minor}/{}", mount.owner, &store[..16]))
}

/// The path of a mount's socket file, relative to its store.
pub fn in_store(mount: &Mounted) -> PathBuf {
    Path::new(SOCKETS).join(format!("{}:{}", mount.device.0, mount.device.1))
}

/// The socket files of all the daemons of a store, relative to it. Some may be dead.
pub fn all_in(store: &Path) -> Vec<PathBuf> {
    let entries = store.join(SOCKETS).read_dir().into_iter().flatten().flatten();
    entries.map(|entry| Path::new(SOCKETS).join(entry.file_name())).collect()
}

/// Connects to a mount's abstract name. Any user could take that name, so this gives `None` unless the listener is
/// the mount's owner.
pub fn connect_by_name(mount: &Mounted) -> Option<UnixStream> {
    let stream = named_after(mount).and_then(|name| UnixStream::connect_addr(&name)).ok()?;
    is_owners(&stream, mount).then_some(stream)
}

/// Connects to a mount's socket file.
pub fn connect_by_store(mount: &Mounted) -> io::Result<UnixStream> {
    match connect_in(&mount.store, &in_store(mount)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => connect_in(&mount.store, EARLIER_SOCKET.as_ref()),
        connected => connected,
    }
}

pub fn connect_in(store: &Path, socket: &Path) -> io::Result<UnixStream> {
    // The store's own path may be too long for a socket address.
    let directory = File::open(store)?;
    UnixStream::connect(Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(socket))
}

/// Whether the other end belongs to the user who mounted.
pub fn is_owners(stream: &UnixStream, mount: &Mounted) -> bool {
    socket_peercred(stream).is_ok_and(|peer| peer.uid.as_raw() == mount.owner)
}
