//! The few calls into the C library that no dependency wraps, and what the system says of itself.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, IntoRawFd};

use rustix::process::{Pid, Resource, Rlimit, getrlimit, setrlimit};

/// Asks the disk to start on a range now, so that the sync at the end has little left to wait for.
pub fn start_writeback(file: &File, offset: u64, len: u64) {
    // SAFETY: the descriptor is open, and no memory is passed. It is a hint, so failure is harmless.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Closes a file that was written. A network file system may report only now that a write has failed, and dropping
/// the file would ignore that.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was owned by `file`, and nothing uses it again.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Makes large blocks go back to the system when they are freed. Left alone, glibc soon keeps
/// blocks of up to 32 MiB, and each new snapshot of a large collection frees several.
pub fn keep_large_blocks_apart() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer and locks the allocator itself.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 5 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 5 << 20);
    }
}

/// Tells the scheduler that the calling thread, and what it starts, should not preempt others when it wakes. A capture
/// thread and its worker wake each other for every member, and lose a tenth of their time if they do preempt.
pub fn schedule_as_batch() {
    // SAFETY: all zeros is the one valid parameter for this policy, and it outlives the call.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

/// Gives the memory that a capture freed back to the system.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer and locks the allocator itself.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The process group of a thread. `None` if the thread is gone, or if the group's leader is outside this PID namespace,
/// a case that rustix's wrapper does not handle.
pub fn process_group(thread: Pid) -> Option<Pid> {
    // SAFETY: it takes no pointer.
    Pid::from_raw(unsafe { libc::getpgid(thread.as_raw_pid()) }.max(0))
}

/// Raises the soft limit on descriptors, whose usual 1,024 is too few for hundreds of captures at once.
pub fn allow_more_descriptors() {
    /// The limit goes no higher, because programs that inherit it may try to close every number below it.
    const ENOUGH: u64 = 65_536;
    let limit = getrlimit(Resource::Nofile);
    let current = limit.current.map(|soft| soft.max(limit.maximum.unwrap_or(ENOUGH).min(ENOUGH)));
    let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
}

/// The major and minor version of the running kernel.
pub fn kernel_version() -> (u32, u32) {
    let name = rustix::system::uname();
    let release = name.release().to_string_lossy();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|digits| digits.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

/// Closes what the program inherited beyond its standard streams, such as a pipe whose reader
/// waits for its end. Call it before opening anything.
pub fn close_inherited_files() {
    // SAFETY: nothing in this process owns these descriptors. Before Linux 5.9 it fails, and they stay open.
    unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, 0) };
}

/// Forks, and returns the child's id in the parent. It fails if the process has a second thread.
pub fn fork() -> io::Result<Option<Pid>> {
    if std::fs::read_dir("/proc/self/task")?.count() > 1 {
        return Err(io::Error::other("cannot fork a process that has threads"));
    }
    // SAFETY: this is the only thread, so the child inherits no lock that nobody will release.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        pid => Ok(Pid::from_raw(pid)),
    }
}

/// Has the program get `SIGTERM` when the thread that starts it ends, even by `kill -9`.
pub fn end_with_parent(command: &mut std::process::Command) {
    use std::os::unix::process::CommandExt;
    let ask = || Ok(rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM))?);
    // SAFETY: it makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(ask) };
}

/// What [`lock_byte`] does to a byte.
#[derive(Clone, Copy, PartialEq)]
pub enum LockMode {
    Shared,
    Exclusive,
    Unlocked,
}

/// Changes this open file's lock on one byte, which may lie past the end. False if another open file has a conflicting
/// lock, unless `waits`. The kernel drops such a lock when the last descriptor of the open file is closed.
pub fn lock_byte(file: &File, offset: i64, mode: LockMode, waits: bool) -> io::Result<bool> {
    let command = if waits { libc::F_OFD_SETLKW } else { libc::F_OFD_SETLK };
    loop {
        return match control_lock(file, command, offset, mode) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(false),
            done => done.map(|_| true),
        };
    }
}

/// Whether another open file has a lock on the byte.
pub fn is_byte_locked(file: &File, offset: i64) -> io::Result<bool> {
    Ok(control_lock(file, libc::F_OFD_GETLK, offset, LockMode::Exclusive)?.l_type != libc::F_UNLCK as libc::c_short)
}

fn control_lock(file: &File, command: libc::c_int, offset: i64, mode: LockMode) -> io::Result<libc::flock> {
    let kind = match mode {
        LockMode::Shared => libc::F_RDLCK,
        LockMode::Exclusive => libc::F_WRLCK,
        LockMode::Unlocked => libc::F_UNLCK,
    };
    let mut lock =
        libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: offset, l_len: 1, l_pid: 0 };
    // SAFETY: the descriptor is open, and each of these commands takes a pointer to one `flock`, which outlives the call.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock),
    }
}
