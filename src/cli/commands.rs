//! The commands. Their doc comments, and those of their fields, become `--help` and the man pages, together with the
//! groups and examples in `help.rs`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueHint};

use super::arguments::{
    AnyPlace, CheckArguments, DiffArguments, InCollection, InConfiguredMount, InMount, ListArguments, MountArguments,
    Overrides, PinArguments, Place, PushArguments, Retention, RunArguments, SnapshotArgument, fraction, seconds, time,
};
use super::help::{AFTER_HELP, GC_HELP, SNAPSHOT_HELP, URI_HELP, with_groups_and_examples};

/// Take snapshots of document collections, check them, and mount them as read-only directories
#[derive(Parser)]
#[command(name = "collectionfs", version, after_help = AFTER_HELP, arg_required_else_help = true, max_term_width = 100)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

impl Arguments {
    /// The definition of the command line, with all of its help.
    pub fn definition() -> clap::Command {
        with_groups_and_examples(Self::command())
    }

    /// Parses the program's arguments. It exits after printing help or a usage error.
    pub fn from_command_line() -> Self {
        Self::from_arg_matches(&Self::definition().get_matches()).unwrap_or_else(|error| error.exit())
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Mount one collection, or all those of a configuration
    #[command(
        override_usage = "collectionfs mount [OPTIONS] <URI> <MOUNTPOINT>\n       collectionfs mount [OPTIONS] --config <FILE> [MOUNTPOINT]",
        after_help = URI_HELP
    )]
    Mount(MountArguments),
    /// Unmount and wait for the daemon to end, or clear a dead mount
    Unmount {
        #[command(flatten)]
        mount: InConfiguredMount,
        /// Detach the mount even if it is busy; the daemon ends with its last reader
        #[arg(long)]
        lazy: bool,
    },
    /// Print the members' paths in collection order, without opening any
    #[command(after_help = URI_HELP)]
    List(ListArguments),
    /// Parse and validate a collection without mounting it, and report every error
    #[command(after_help = URI_HELP)]
    Check(CheckArguments),
    /// Show the state of each collection, and the size of the store
    Status {
        /// A mount point [default: each of your mounts]
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: Option<PathBuf>,
        /// Print a JSON object for each mount, one to a line
        #[arg(long)]
        json: bool,
        /// Exit with status 1 if any collection is failing, or anything is damaged
        #[arg(long)]
        check: bool,
    },
    /// Take a new snapshot of a collection, or of all in a mount, and print the id
    Refresh {
        #[command(flatten)]
        collection: InCollection,
        /// Read every source again, whatever its times or its server say
        #[arg(long)]
        reread: bool,
    },
    /// Add a collection to a --config mount, until that is unmounted
    Register {
        #[command(flatten)]
        mount: InMount,
        /// The name of its directory
        name: String,
        /// A collection URI; a relative one resolves against the mount's base
        uri: OsString,
        #[command(flatten)]
        options: Overrides,
    },
    /// Remove a collection from a --config mount
    Unregister {
        #[command(flatten)]
        mount: InMount,
        /// The name of its directory
        name: String,
    },
    /// Read the configuration again; a bad file changes nothing
    Reload(InConfiguredMount),
    /// Hand a supervised mount to the program that is installed now; readers notice only a pause
    Restart(InConfiguredMount),
    /// Keep a snapshot under a name, across restarts, and print its id
    #[command(after_help = SNAPSHOT_HELP)]
    Pin(PinArguments),
    /// Copy a snapshot to S3 or a directory, from which any machine can mount it
    #[command(after_help = SNAPSHOT_HELP)]
    Push(PushArguments),
    /// Remove a pin, or a name in a remote
    Unpin {
        #[command(flatten)]
        place: Place,
        /// The pin's name, or a name in the remote
        #[arg(conflicts_with = "Retention")]
        name: Option<String>,
        #[command(flatten)]
        rules: Retention,
    },
    /// List a collection's kept snapshots, a remote's names, or all your pins
    Snapshots {
        #[command(flatten)]
        place: AnyPlace,
        /// In a remote, list only this name
        name: Option<String>,
        /// Print a JSON object for each, one to a line
        #[arg(long)]
        json: bool,
    },
    /// Print what differs between two snapshots: A, M or D, a tab, and the path
    #[command(
        override_usage = "collectionfs diff [OPTIONS] <SNAPSHOT> <SNAPSHOT>\n       collectionfs diff [OPTIONS] <COLLECTION> <PIN> [PIN]",
        after_help = SNAPSHOT_HELP
    )]
    Diff(DiffArguments),
    /// Print a snapshot's id, size, source, options, commit and message
    #[command(after_help = SNAPSHOT_HELP)]
    Show {
        #[command(flatten)]
        snapshot: SnapshotArgument,
        /// Print a JSON object
        #[arg(long)]
        json: bool,
    },
    /// Print members of a snapshot
    #[command(after_help = SNAPSHOT_HELP)]
    Cat {
        #[command(flatten)]
        snapshot: SnapshotArgument,
        /// A member's path in the collection
        #[arg(value_name = "MEMBER", required = true)]
        members: Vec<PathBuf>,
    },
    /// Write a snapshot's members as ordinary files, in a directory or an archive
    #[command(after_help = SNAPSHOT_HELP)]
    Export {
        #[command(flatten)]
        snapshot: SnapshotArgument,
        /// A directory; an archive, if it ends in .tar, .tar.gz, .tar.zst or .zip; or `-` for tar on standard output
        #[arg(value_hint = ValueHint::AnyPath)]
        target: PathBuf,
        /// Make a target that is not empty equal to the snapshot, deleting every file that is not a member
        #[arg(long)]
        replace: bool,
    },
    /// Run a command on a snapshot, which cannot change while the command runs
    #[command(after_help = URI_HELP)]
    Run(RunArguments),
    /// Wait until the snapshot's id changes, and print the diff
    Wait {
        #[command(flatten)]
        collection: InCollection,
        /// The snapshot already seen; returns at once if it is no longer current
        #[arg(long, value_name = "ID", default_value = "current")]
        since: String,
        /// Fail, with exit status 1, if nothing has changed by then
        #[arg(long, value_name = "SECONDS", value_parser = seconds)]
        timeout: Option<Duration>,
        /// Also return when .collection/errors changes, or differs from the copy of it in FILE
        #[arg(long, value_name = "FILE", require_equals = true, value_hint = ValueHint::FilePath)]
        errors: Option<Option<PathBuf>>,
    },
    /// Print a document from the mount's pool, loading it if it is new
    Doc {
        #[command(flatten)]
        mount: InMount,
        /// Its URI, with any options; a relative one resolves against the mount's base
        uri: OsString,
    },
    /// Check every hash in a store or a remote, and report damage
    #[command(after_help = "With no argument, it checks your default store.")]
    Verify {
        #[command(flatten)]
        place: AnyPlace,
        /// In a remote, check only this name or id; REMOTE/NAME means the same
        name: Option<String>,
    },
    /// Free the space that nothing needs, in a store or a remote
    #[command(after_help = GC_HELP)]
    Gc {
        #[command(flatten)]
        place: AnyPlace,
        /// In a remote, spare what was written or lost its name within this time [default: 24h]
        #[arg(long, value_name = "TIME", value_parser = time)]
        grace: Option<Duration>,
        /// In a remote, rewrite packs until at most this much of it is unneeded [default: 5%]
        #[arg(long, value_name = "PERCENT", value_parser = fraction)]
        max_unused: Option<f64>,
    },
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages of the commands into a directory
    #[command(hide = true)]
    Man { directory: PathBuf },
}
