//! Drives the real binary on real mounts, each test in a directory of its own.

// Each test program uses its own part of this.
#![allow(dead_code)]

pub mod shell;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

pub const BINARY: &str = env!("CARGO_BIN_EXE_collectionfs");
/// The script that aborts a test's FUSE connections.
const ABORT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/abort.sh");

/// After this, a test's daemons are killed, which fails whatever it is blocked in.
const TIME_OUT: Duration = Duration::from_secs(120);

/// A directory that is the working directory, home and store of every command run through it.
/// Dropping it ends those commands and unmounts what they mounted.
pub struct Sandbox {
    pub root: PathBuf,
    _directory: tempfile::TempDir,
    _watchdog: mpsc::Sender<()>,
}

pub struct Output {
    pub code: Option<i32>,
    pub bytes: Vec<u8>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Its standard output, if it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "stdout: {}\nstderr: {}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts the exit code, and that standard error has each of `words`.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "stdout: {}\nstderr: {}", self.stdout, self.stderr);
        assert_has(&self.stderr, words);
        self
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no `{word}` in:\n{text}");
    }
}

/// Waits for something that happens in the background.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Sandbox {
    pub fn new() -> Self {
        Self::with_time_out(TIME_OUT)
    }

    pub fn with_time_out(time_out: Duration) -> Self {
        assert!(Path::new("/dev/fuse").exists(), "these tests need /dev/fuse: run `modprobe fuse`");
        let directory = tempfile::Builder::new().prefix("collectionfs-test-").tempdir().unwrap();
        let root = directory.path().canonicalize().unwrap();
        let (watchdog, dropped) = mpsc::channel();
        let watched = root.clone();
        std::thread::spawn(move || {
            if dropped.recv_timeout(time_out) == Err(RecvTimeoutError::Timeout) {
                eprintln!("timed out after {time_out:?}; ending the test's processes");
                abort_connections(&watched);
                clean_up(&watched);
            }
        });
        Self { root, _directory: directory, _watchdog: watchdog }
    }

    /// A sandbox that holds these files.
    pub fn with(files: &[(&str, &str)]) -> Self {
        let sandbox = Self::new();
        files.iter().for_each(|(path, text)| sandbox.write(path, text));
        sandbox
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }

    /// Writes a file in place, making its directories.
    pub fn write(&self, relative: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&self, relative: &str) -> String {
        match fs::read_to_string(self.path(relative)) {
            Ok(text) => text,
            Err(error) => panic!("cannot read {relative}: {error}"),
        }
    }

    /// A directory's names, in the order that `readdir` gives them.
    #[track_caller]
    pub fn ls(&self, relative: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(relative)).unwrap();
        entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned()).collect()
    }

    /// Waits until a file reads as `text`.
    #[track_caller]
    pub fn becomes(&self, relative: &str, text: &str) {
        let reads_right = || fs::read(self.path(relative)).is_ok_and(|bytes| bytes == text.as_bytes());
        eventually(&format!("{relative} reads {text:?}"), reads_right);
    }

    /// Any program, with `collectionfs` on its `PATH` and no proxy.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let binaries = Path::new(BINARY).parent().unwrap().display();
        let mut command = Command::new(program);
        command.current_dir(&self.root).stdin(Stdio::null());
        command.env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()));
        command.env("HOME", &self.root).env("XDG_STATE_HOME", self.path("state")).env("LC_ALL", "C");
        command.env("TEST_SANDBOX", &self.root).env_remove("NOTIFY_SOCKET").env_remove("JOURNAL_STREAM");
        for proxy in ["http_proxy", "https_proxy", "all_proxy", "no_proxy"] {
            command.env_remove(proxy).env_remove(proxy.to_uppercase());
        }
        // The user's own keys and servers must stay out of every test.
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"AWS_")) {
            command.env_remove(name);
        }
        command
    }

    /// Runs `collectionfs`.
    pub fn run(&self, arguments: &[&str]) -> Output {
        finish(self.command(BINARY).args(arguments))
    }

    /// Runs a bash script that stops at its first failure.
    pub fn sh(&self, script: &str) -> Output {
        finish(self.command("bash").args(["-c", &format!("{}{script}", shell::STRICT)]))
    }

    /// Mounts one collection at `mnt`.
    #[track_caller]
    pub fn mount(&self, uri: &str) {
        self.run(&["mount", uri, "mnt"]).ok();
    }

    /// Writes `config.toml` and mounts it at `mnt`.
    #[track_caller]
    pub fn mount_config(&self, config: &str) {
        self.write("config.toml", config);
        self.run(&["mount", "--config", "config.toml", "mnt"]).ok();
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.run(&["unmount", "mnt"]).ok();
    }

    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.run(&["status", "mnt", "--json"]).ok()).unwrap()
    }

    pub fn mounts(&self) -> Vec<PathBuf> {
        mounts_below(&self.root)
    }

    /// The processes started through this sandbox that still run.
    pub fn processes(&self) -> Vec<i32> {
        processes_of(&self.root)
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            abort_connections(&self.root);
        }
        clean_up(&self.root);
    }
}

/// Runs a command to its end. Its output goes to files, which a daemon cannot hold open as it could a pipe.
pub fn finish(command: &mut Command) -> Output {
    let [out, err] = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdout(out.try_clone().unwrap()).stderr(err.try_clone().unwrap());
    let status = command.status().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let contents = |mut file: File| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
        bytes
    };
    let bytes = contents(out);
    let stdout = String::from_utf8_lossy(&bytes).into_owned();
    Output { code: status.code(), bytes, stdout, stderr: String::from_utf8_lossy(&contents(err)).into_owned() }
}

pub fn signal(pid: i32, signal: rustix::process::Signal) {
    // It may have ended by itself meanwhile.
    let _ = rustix::process::kill_process(rustix::process::Pid::from_raw(pid).unwrap(), signal);
}

fn processes_of(root: &Path) -> Vec<i32> {
    let mark = format!("TEST_SANDBOX={}", root.display());
    let marked = |pid: &i32| {
        let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        environment.split(|&byte| byte == 0).any(|variable| variable == mark.as_bytes())
    };
    let pids = fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(marked).collect()
}

fn mounts_below(root: &Path) -> Vec<PathBuf> {
    let table = String::from_utf8_lossy(&fs::read("/proc/self/mountinfo").unwrap()).into_owned();
    let points = table.lines().filter_map(|line| line.split(' ').nth(4));
    points.map(|point| PathBuf::from(point.replace("\\040", " "))).filter(|point| point.starts_with(root)).collect()
}

/// Frees whatever a failed test has left waiting in the kernel, which killing its processes may not do.
fn abort_connections(root: &Path) {
    let shell: &[&str] = if rustix::process::geteuid().is_root() { &["unshare", "--mount", "bash"] } else { &["bash"] };
    let pids = processes_of(root).into_iter().map(|pid| pid.to_string());
    let _ = Command::new(shell[0]).args(&shell[1..]).arg(ABORT).arg(root).args(pids).status();
}

fn clean_up(root: &Path) {
    use rustix::mount::{UnmountFlags, unmount};
    processes_of(root).into_iter().for_each(|pid| signal(pid, rustix::process::Signal::KILL));
    for point in mounts_below(root).iter().rev() {
        if unmount(point, UnmountFlags::DETACH | UnmountFlags::FORCE).is_err() {
            let _ = Command::new("fusermount3").arg("-uz").arg(point).status();
        }
    }
}
