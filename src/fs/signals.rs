//! Whether a caller that waits for an answer has been told to stop.

use libc::{SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGSTOP, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
use rustix::process::Pid;

/// These interrupt a wait even if they have a handler. Any other handler runs when the wait is
/// over, because few programs expect a timer or a child to make `open` or `stat` fail.
const REQUESTS_TO_END: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];
/// The signals that do not end a process that has no handler for them.
const NOT_FATAL: [i32; 8] = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH];

/// Whether `thread` has a signal pending that kills it or asks it to end.
pub fn is_interrupted(thread: Pid) -> bool {
    // The name in it need not be UTF-8.
    let status = std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let field = |name: &str| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name));
        digits.and_then(|digits| u128::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
    };
    let set = |signals: &[i32]| signals.iter().fold(0, |set, signal| set | 1 << (signal - 1));
    let pending = (field("SigPnd:") | field("ShdPnd:")) & !field("SigBlk:") & !field("SigIgn:");
    pending & (set(&REQUESTS_TO_END) | !(field("SigCgt:") | set(&NOT_FATAL))) != 0
}
