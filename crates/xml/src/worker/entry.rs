//! Turns a process into a worker before its `main` starts.
//!
//! Its standard input is a socket to the parent. Its standard output is the reading end of a pipe
//! that the parent holds open and never writes to.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::os::fd::FromRawFd;
use std::os::unix::net::UnixStream;
use std::{fs, io};

/// The environment variable that marks a worker.
pub const MARKER: &str = "COLLECTIONFS_WORKER";

/// Linux's number for it, which `libc` lacks.
const F_SETSIG: c_int = 10;

#[used]
// SAFETY: the section holds pointers to C functions, which may ignore their arguments.
#[unsafe(link_section = ".init_array")]
static ON_START: extern "C" fn() = become_worker_if_marked;

extern "C" fn become_worker_if_marked() {
    // SAFETY: this only reads the auxiliary vector.
    let is_privileged = unsafe { libc::getauxval(libc::AT_SECURE) } != 0;
    if is_privileged || std::env::var_os(MARKER).is_none() {
        return;
    }
    let served = die_with_parent().and_then(|()| close_inherited()).and_then(|()| {
        // SAFETY: standard input is open, and nothing else uses it before the process ends.
        super::serve::serve(unsafe { UnixStream::from_raw_fd(libc::STDIN_FILENO) })
    });
    if let Err(error) = &served {
        eprintln!("{MARKER} is set, but this process cannot act as a worker: {error}");
    }
    // SAFETY: this skips the exit handlers of a program whose `main` never ran.
    unsafe { libc::_exit(served.is_err().into()) }
}

/// Has the kernel kill this process when the pipe closes, however busy it is. The parent-death
/// signal would not do: it is sent when the thread that started the worker ends.
fn die_with_parent() -> io::Result<()> {
    let owner = rustix::process::getpid().as_raw_nonzero().get();
    for (command, argument) in [(libc::F_SETOWN, owner), (F_SETSIG, libc::SIGKILL), (libc::F_SETFL, libc::O_ASYNC)] {
        // SAFETY: each of these commands takes an integer.
        if unsafe { libc::fcntl(libc::STDOUT_FILENO, command, argument) } == -1 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// An inherited descriptor could keep a dead mount, or a lock, alive.
fn close_inherited() -> io::Result<()> {
    let names = fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.file_name());
    let open: Vec<c_int> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > libc::STDERR_FILENO) {
        // SAFETY: nothing that this process will run owns it. The listing's own is closed already, which does no harm.
        unsafe { libc::close(descriptor) };
    }
    Ok(())
}
