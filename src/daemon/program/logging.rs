//! Where the binary's warnings and errors go: a terminal, the journal, or a daemon's log file.

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anstyle::{AnsiColor, Style};
use collectionfs_common::text::one_line;
use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;

/// A log file is started anew at this size, and one older file is kept.
const MAX_LOG_SIZE: u64 = 4 << 20;

/// Where log lines are written.
enum LogDestination {
    Stderr,
    /// Standard error, which journald reads.
    Journal,
    /// A log file with its path. The file is `None` if it could not be opened, as on a full disk.
    File(PathBuf, Option<File>),
}

static SINK: Mutex<LogDestination> = Mutex::new(LogDestination::Stderr);

struct Logger;

/// Installs the logger. `COLLECTIONFS_LOG` overrides `level`. At `debug` each FUSE request is shown too.
pub fn init(level: LevelFilter) {
    let stream = rustix::fs::fstat(std::io::stderr()).map(|stderr| format!("{}:{}", stderr.st_dev, stderr.st_ino));
    if stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream)) {
        *SINK.lock() = LogDestination::Journal;
    }
    let _ = log::set_logger(&Logger);
    log::set_max_level(std::env::var("COLLECTIONFS_LOG").ok().and_then(|name| name.parse().ok()).unwrap_or(level));
}

/// Logs to a file from now on.
pub fn redirect(path: PathBuf) {
    let file = open(&path);
    *SINK.lock() = LogDestination::File(path, file);
}

fn open(path: &Path) -> Option<File> {
    File::options().append(true).create(true).mode(0o600).open(path).ok()
}

/// Writes one line, whatever the level in force.
pub fn write(level: Level, message: &str) {
    let message = one_line(message);
    let (priority, word, style) = match level {
        Level::Error => (3, "error: ", AnsiColor::Red.on_default().bold()),
        Level::Warn => (4, "warning: ", AnsiColor::Yellow.on_default().bold()),
        Level::Info => (6, "", Style::new()),
        Level::Debug | Level::Trace => (7, "debug: ", Style::new().dimmed()),
    };
    // A failure to log is ignored, since there is nowhere to report it.
    let _ = match &mut *SINK.lock() {
        LogDestination::Stderr => {
            // A progress bar may be on this line.
            let erase = if std::io::stderr().is_terminal() { "\r\x1b[K" } else { "" };
            anstream::stderr().write_all(format!("{erase}collectionfs: {style}{word}{style:#}{message}\n").as_bytes())
        }
        LogDestination::Journal => std::io::stderr().write_all(format!("<{priority}>{message}\n").as_bytes()),
        LogDestination::File(path, file) => {
            if file.as_ref().is_none_or(|file| file.metadata().is_ok_and(|found| found.len() >= MAX_LOG_SIZE)) {
                // Another daemon with the same log may have begun it anew already.
                if path.metadata().is_ok_and(|found| found.len() >= MAX_LOG_SIZE) {
                    let _ = std::fs::rename(&*path, path.with_added_extension("1"));
                }
                *file = open(path);
            }
            let line = format!("{} {word}{message}\n", humantime::format_rfc3339_seconds(SystemTime::now()));
            file.as_mut().map_or(Ok(()), |file| file.write_all(line.as_bytes()))
        }
    };
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // The HTTP client's own log can show headers, and so credentials.
        let fuse_requests = log::max_level() >= Level::Debug && metadata.target().starts_with("fuser");
        fuse_requests || metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            write(record.level(), &record.args().to_string());
        }
    }

    fn flush(&self) {}
}
