//! Runs the user's own `git`, which knows their credentials and whose repositories they trust.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::program::{Reaper, Running};
use collectionfs_common::uri::hide_secret;
use rustix::fs::{MemfdFlags, memfd_create};
use url::Url;

/// A git hook sets these for its own repository, and they would win over ours.
const REPOSITORY_VARIABLES: [&str; 10] = [
    "GIT_CONFIG",
    "GIT_DIR",
    "GIT_COMMON_DIR",
    "GIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_QUARANTINE_PATH",
    "GIT_SHALLOW_FILE",
    "GIT_NAMESPACE",
];

/// Each way in which git, ssh or a credential helper would ask the user.
const NO_PROMPTS: [(&str, &str); 5] = [
    ("GIT_TERMINAL_PROMPT", "0"),
    ("GIT_ASKPASS", ""),
    ("SSH_ASKPASS", "false"),
    ("SSH_ASKPASS_REQUIRE", "force"),
    ("GCM_INTERACTIVE", "never"),
];

/// Replace refs and grafts make one id mean other bytes or other parents in each copy of a repository.
const AS_COMMITTED: [(&str, &str); 2] = [("GIT_NO_REPLACE_OBJECTS", "1"), ("GIT_GRAFT_FILE", "")];

/// Settings that win over the user's own.
const SETTINGS: [&str; 2] = [
    // Before git 2.42, `true` would override `GIT_NO_REPLACE_OBJECTS`.
    "core.useReplaceRefs=false",
    // `explicit` guards against entering a bare repository by chance, and a URI does name it explicitly. `--git-dir`
    // would satisfy git too, but would skip the check of `safe.directory`.
    "safe.bareRepository=all",
];

/// Phrases in git's messages that show a failure may pass.
const PASSING: [&str; 7] = [
    "Could not resolve host",
    "Failed to connect",
    "Connection refused",
    "Connection reset",
    "timed out",
    "early EOF",
    "returned error: 5",
];

/// Phrases in git's messages that show it would have asked the user.
const UNASKED: [&str; 3] = ["prompts disabled", "Permission denied (", "Host key verification"];

/// Runs git in one repository.
#[derive(Clone)]
pub struct Git {
    pub directory: PathBuf,
    /// The repository is our own copy of a remote one.
    pub is_mirror: bool,
    pub timeout: Duration,
    /// Variables to set, such as those of the [`REPOSITORY_VARIABLES`] that are known to be meant for this repository.
    pub variables: Vec<(&'static str, OsString)>,
}

impl Git {
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("git");
        REPOSITORY_VARIABLES.iter().for_each(|name| _ = command.env_remove(name));
        command.envs(self.variables.iter().cloned()).envs(NO_PROMPTS).envs(AS_COMMITTED);
        command.env("LC_ALL", "C").current_dir("/").args(SETTINGS.iter().flat_map(|setting| ["-c", setting]));
        // Only a repository that git finds by itself is checked against `safe.directory`.
        command.arg(if self.is_mirror { "--git-dir" } else { "-C" }).arg(&self.directory).args(arguments);
        command
    }

    /// What a command prints, if it succeeds.
    pub fn output(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        self.run(arguments, Stdio::null(), |stdout| {
            let mut output = Vec::new();
            stdout.read_to_end(&mut output).map(|_| output)
        })
    }

    /// Calls `each` with every record that a command prints, without the byte that ends it.
    pub fn records(&self, arguments: &[&str], end: u8, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.run(arguments, Stdio::null(), |stdout| {
            for record in BufReader::with_capacity(64 << 10, stdout).split(end) {
                if let Err(error) = each(&record?) {
                    return Ok(Err(error));
                }
            }
            Ok(Ok(()))
        })?
    }

    /// Runs a command that reads `input`, and discards what it prints.
    pub fn feed(&self, arguments: &[&str], input: &[u8]) -> Result<()> {
        self.filter(arguments, input, |stdout| io::copy(stdout, &mut io::sink()).map(drop))
    }

    /// Runs a command that reads `input`, and lets `read` take what it prints.
    pub fn filter<T>(
        &self,
        arguments: &[&str],
        input: &[u8],
        read: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<T> {
        let as_file = || {
            let mut file = File::from(memfd_create("git-input", MemfdFlags::CLOEXEC)?);
            file.write_all(input).and_then(|()| file.rewind()).map(|()| file)
        };
        let input = as_file().map_err(Error::unreadable)?;
        self.run(arguments, input.into(), read)
    }

    fn run<T>(&self, arguments: &[&str], input: Stdio, read: impl FnOnce(&mut dyn Read) -> io::Result<T>) -> Result<T> {
        let name = arguments.iter().find(|word| !word.starts_with('-') && !word.contains('=')).unwrap_or(&"");
        log::debug!("running git {name}");
        let limit = (self.timeout, "command-timeout");
        let running = Running::watched_by(Reaper::new()?, self.command(arguments), input, limit);
        let read = read(&mut running.map_err(not_started)?);
        read.map_err(|error| Error::unreadable(error).at(format_args!("`git {name}`")))
    }
}

/// Whether a fetch failed because the server could not be reached, or would not let us in.
pub fn is_turned_away(error: &Error) -> bool {
    let mut phrases = PASSING.iter().chain(&UNASKED).chain(&["Authentication failed"]);
    error.may_pass() || phrases.any(|words| error.message().contains(words))
}

/// The credential in a repository's URL, if it has one.
pub fn secret_of(url: &Url) -> Option<&str> {
    // A token can stand in the user's place, but over ssh that is only a login name.
    url.password().or(Some(url.username()).filter(|user| !user.is_empty() && url.scheme() != "git+ssh"))
}

/// A failed fetch's error without the `secret` that git may repeat, and with a fix where one is known.
pub fn fetch_failure(error: &Error, secret: Option<&str>) -> Error {
    let mut message = hide_secret(error.message(), secret);
    if UNASKED.iter().any(|words| message.contains(words)) {
        message += "; nothing is asked for, and `GIT_ASKPASS`, `core.askPass` and `SSH_ASKPASS` are not run, so set up \
                    a credential helper or an ssh agent, and try `git ls-remote`";
    }
    let may_pass = PASSING.iter().any(|words| message.contains(words));
    // A new error, since the source of the old one still has the credentials.
    let explained = Error::new(error.kind(), message);
    if may_pass || error.may_pass() { explained.transient() } else { explained }
}

/// The error for a failure to start git, with the fix if git is missing.
pub fn not_started(error: Error) -> Error {
    match error.raw_os_error() {
        Some(libc::ENOENT | libc::EACCES) => error.reworded("cannot run `git`; install it, or put it on the PATH"),
        _ => error.at("`git`"),
    }
}
