//! The messages to the kernel that fuser cannot send, or whose result it hides.

use std::fs::File;
use std::io::{self, Write};

const NOTIFY_INVAL_INODE: i32 = 2;
const NOTIFY_RESEND: i32 = 7;
/// The kernel sets this in the number of a request that it sends again.
pub const RESENT: u64 = 1 << 63;

/// Has the kernel queue again what was read but not answered. Linux does so from 6.9.
pub fn resend(device: &File) -> io::Result<()> {
    send(device, NOTIFY_RESEND, 0, &[])
}

/// The kernel refuses this unless the request has been read and waits for an answer, which does no harm.
pub fn fail(device: &File, request: u64, errno: i32) -> io::Result<()> {
    send(device, -errno, request, &[])
}

/// Whether the kernel has an inode, which it tells by refusing to drop the attributes of any other.
pub fn has_inode(device: &File, inode: u64) -> bool {
    let no_pages = [inode.to_ne_bytes(), (-1i64).to_ne_bytes(), [0; 8]].concat();
    !send(device, NOTIFY_INVAL_INODE, 0, &no_pages).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

fn send(mut device: &File, code: i32, request: u64, body: &[u8]) -> io::Result<()> {
    let len = 16 + body.len() as u32;
    device.write(&[&len.to_ne_bytes()[..], &code.to_ne_bytes(), &request.to_ne_bytes(), body].concat()).map(drop)
}
