//! Passing a FUSE connection from one daemon to the next, without losing the requests that the first had read.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::InitFlags;
use serde::{Deserialize, Serialize};

use super::device;
use crate::fs::deferred::Deferred;
use crate::fs::pool::spawn;

/// How long a planned restart waits for the answers that are being worked out.
const DRAIN_TIME: Duration = Duration::from_secs(2);

/// What the kernel said in `INIT`, which it sends only once.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Handshake {
    pub version: (u32, u32),
    pub capabilities: u64,
}

impl Handshake {
    /// Two sockets. The first can stand in for the device, since it has the kernel's `INIT` to be read. The second gets
    /// the answer.
    pub(super) fn replay(self) -> io::Result<(OwnedFd, UnixDatagram)> {
        const INIT: u32 = 26;
        const HAS_MORE_FLAGS: u32 = 1 << 30;
        let mut words = [0u32; 26];
        (words[0], words[1]) = (size_of_val(&words) as u32, INIT);
        let (low, high) = (self.capabilities as u32 | HAS_MORE_FLAGS, (self.capabilities >> 32) as u32);
        // After the header: the version, the most read-ahead, and the flags.
        words[10..15].copy_from_slice(&[self.version.0, self.version.1, 128 << 10, low, high]);
        let (device, kernel) = UnixDatagram::pair()?;
        kernel.send(words.map(u32::to_ne_bytes).as_flattened())?;
        Ok((device.into(), kernel))
    }
}

/// Makes the descriptor `stand_in` refer to `device`, since fuser cannot be given another after its handshake.
#[allow(unsafe_code)]
pub(super) fn replace_descriptor(stand_in: BorrowedFd<'_>, device: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: both descriptors are open, and stay so. The owner of the first only reads and writes it, and is not doing so.
    match unsafe { libc::dup3(device.as_raw_fd(), stand_in.as_raw_fd(), libc::O_CLOEXEC) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// What the threads that read requests share with the code that starts and stops them.
pub struct Handover {
    pub(super) handshake: OnceLock<Handshake>,
    pub(super) deferred: Arc<Deferred>,
    /// Serve as if the kernel had none of the optional features.
    pub(super) basic: bool,
    /// The least number of a request that this daemon has seen.
    first_request: AtomicU64,
    is_draining: AtomicBool,
    /// How many threads still read requests.
    readers: AtomicUsize,
}

impl Handover {
    pub(super) fn new(deferred: Arc<Deferred>, basic: bool, threads: usize) -> Self {
        let (first_request, readers) = (AtomicU64::new(u64::MAX), AtomicUsize::new(threads));
        Self {
            handshake: OnceLock::new(),
            deferred,
            basic,
            first_request,
            is_draining: AtomicBool::new(false),
            readers,
        }
    }

    pub fn handshake(&self) -> Handshake {
        self.handshake.get().copied().unwrap_or_default()
    }

    fn can_resend(&self) -> bool {
        !self.basic && self.handshake().capabilities & InitFlags::FUSE_HAS_RESEND.bits() != 0
    }

    pub(super) fn note_request(&self, number: u64) {
        if number < self.first_request.load(Ordering::Relaxed) {
            self.first_request.fetch_min(number, Ordering::Relaxed);
        }
    }

    /// Deals with the requests that earlier daemons read and never answered. Call it before any is read.
    pub(super) fn recover_requests(self: &Arc<Self>, device: File) -> io::Result<()> {
        if self.can_resend() {
            return device::resend(&device);
        }
        let handover = self.clone();
        spawn("lost-requests", move || handover.fail_earlier_requests(&device));
        Ok(())
    }

    /// An older kernel cannot send them again, and their callers cannot even be killed. Nothing tells which they are, but
    /// the kernel numbers requests in steps of two, in the order in which they are read. So every earlier number is failed.
    fn fail_earlier_requests(&self, device: &File) {
        let first = || self.first_request.load(Ordering::Relaxed);
        while first() == u64::MAX {
            std::thread::sleep(Duration::from_millis(10));
        }
        // Another thread may have read an earlier request, and not noted it yet.
        std::thread::sleep(Duration::from_millis(100));
        (1..first() / 2).rev().for_each(|step| _ = device::fail(device, step * 2, libc::EIO));
    }

    /// Before a planned end: stops reading requests and answers those that were read, unless the kernel can send them again.
    pub fn drain(&self, mountpoint: PathBuf) {
        if self.can_resend() {
            return;
        }
        self.is_draining.store(true, Ordering::SeqCst);
        let (readers, deadline) = (self.readers.load(Ordering::SeqCst), Instant::now() + DRAIN_TIME);
        // A thread that waits for a request can be reached only by sending it one.
        spawn("drain", move || (0..readers).for_each(|_| _ = rustix::fs::statfs(&mountpoint)));
        while (self.readers.load(Ordering::SeqCst) > 0 || !self.deferred.is_idle()) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Never returns once the daemon is draining. A thread calls it when it has answered a `statfs`.
    pub(super) fn stop_if_draining(&self) {
        if self.is_draining.load(Ordering::SeqCst) {
            self.readers.fetch_sub(1, Ordering::SeqCst);
            loop {
                std::thread::park();
            }
        }
    }
}
