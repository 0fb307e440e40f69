//! Ends the programs that this process started, even if this process is killed.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use crate::error::{IoContext, Result};

/// Makes sure that a process group cannot outlive this process, even if this one is killed. The reaper is a shell that
/// waits for a pipe from us to close, and then kills the group that it was last told of.
pub struct Reaper(Child);

impl Reaper {
    pub fn new() -> Result<Arc<Self>> {
        Self::removing(Path::new(""))
    }

    /// A reaper that also removes a temporary directory if this process dies.
    pub fn removing(directory: &Path) -> Result<Arc<Self>> {
        let script = r#"trap '' HUP INT TERM; group=; while read -r line; do group=$line; done
            [ -z "$group" ] || kill -s KILL -- "-$group"
            [ -z "$1" ] || rm -rf -- "$1""#;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", script, "sh"]).arg(directory).current_dir("/").process_group(0);
        let started = shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        started.map(|shell| Arc::new(Self(shell))).cannot("run", Path::new("/bin/sh"))
    }

    /// Tells the shell which group to kill, if any.
    pub(super) fn watch(&self, group: Option<u32>) {
        let line = group.map(|id| id.to_string()).unwrap_or_default() + "\n";
        // If the shell was killed, programs still end when they are dropped.
        let _ = self.0.stdin.as_ref().map(|mut pipe| pipe.write_all(line.as_bytes()));
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
