//! Tests written as shell scripts, as users would type them.
//!
//! A script fails at its first failing command, even inside `$(...)`. Bash never counts a failure of
//! `a` in `a && b`, or of `! a`, so write `a; b` and `refused WORDS a`.

use super::{ABORT, BINARY, Sandbox};

impl Sandbox {
    /// Runs a script as root, with mounts and processes of its own that end with it.
    #[track_caller]
    pub fn isolated(&self, script: &str) -> String {
        // Copies of other tests' mounts would keep their daemons alive. Some may go meanwhile.
        let others = "umount -a -c -i -l -t fuse.collectionfs 2> /dev/null || true";
        self.write("isolated.sh", format!("{STRICT}{SHELL_HELPERS}{script}"));
        // The end of this first process kills all the others at once, watchdogs too, and then waits for them.
        let init = format!(
            r#"{others}; PATH=$PATH:/usr/sbin:/sbin
            timeout -s KILL 100 unshare --mount bash isolated.sh; code=$?
            bash '{ABORT}' "$PWD" $(cd /proc; echo [0-9]*); exit $code"#
        );
        self.write("init.sh", init);
        self.script(
            r#"root=(); [ $EUID = 0 ] || root=(sudo -n env "PATH=$PATH" "HOME=$HOME" "XDG_STATE_HOME=$XDG_STATE_HOME" LC_ALL=C)
            "${root[@]}" true || { echo 'this test needs root: run `sudo -v` first, as `make test` does' >&2; exit 1; }
            trap '"${root[@]}" chown -hR $EUID .' EXIT; "${root[@]}" chown -hR 0 .
            "${root[@]}" timeout -s KILL 110 unshare --mount-proc --pid --kill-child bash init.sh"#,
        )
    }

    /// Runs a script that can use [`SHELL_HELPERS`].
    #[track_caller]
    pub fn script(&self, script: &str) -> String {
        self.sh(&format!("{SHELL_HELPERS}{script}")).ok()
    }
}

/// Shell commands after which `python3` has Saxon, and `$EXAMPLES` is the directory of the examples.
pub fn with_saxon() -> String {
    let found = std::path::Path::new(BINARY).ancestors().find(|above| above.join("saxon/installed").exists());
    let target = found.expect("this test needs saxonche: run `make saxon`, as `make test` does").display();
    format!("PATH='{target}/saxon/bin':$PATH; EXAMPLES='{}/examples'\n", env!("CARGO_MANIFEST_DIR"))
}

/// Bash drops the status of a `$(...)` in an argument, so a subshell that fails signals the script.
pub const STRICT: &str = r#"set -Eeuo pipefail; shopt -s inherit_errexit; trap 'exit 1' USR1
trap 'echo "failed at: $BASH_COMMAND" >&2; [ $BASH_SUBSHELL = 0 ] || kill -USR1 $$' ERR
"#;

pub const SHELL_HELPERS: &str = r#"
same() { [ "$1" = "$2" ] || { printf 'expected: %s\ngot:      %s\n' "$2" "$1" >&2; return 1; }; }
has() { [[ "$1" == *"$2"* ]] || { printf 'no "%s" in: %s\n' "$2" "$1" >&2; return 1; }; }
refused() { local words=$1 said; shift; if said=$("$@" 2>&1); then echo "succeeded: $*" >&2; return 1; fi; has "$said" "$words"; }
eventually() { for _ in $(seq 1500); do eval "$1" 2>/dev/null && return; sleep 0.02; done; echo "never happened: $1" >&2; return 1; }
is_stopped() { grep -q stopped /proc/$1/status; }
daemon() { collectionfs status "${1:-mnt}" --json | jq .pid; }
"#;
