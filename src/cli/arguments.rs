//! The command line. The doc comments of commands and fields become `--help` and the man pages,
//! together with the groups and examples in `help.rs`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum, ValueHint};

use super::help::{AFTER_HELP, GC_HELP, SNAPSHOT_HELP, URI_HELP, with_groups_and_examples};
use crate::uri::Override;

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

/// The mount that a command is about.
#[derive(Args)]
pub struct InMount {
    /// A mount point
    #[arg(value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
}

/// A mount, given by its mount point or by a configuration that has one.
#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct InConfiguredMount {
    /// A mount point
    #[arg(value_hint = ValueHint::DirPath)]
    pub mountpoint: Option<PathBuf>,
    /// Take the mount point from this configuration file
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub config: Option<PathBuf>,
}

/// A collection that must be mounted.
#[derive(Args)]
pub struct InCollection {
    /// A collection's directory in a mount
    #[arg(value_hint = ValueHint::DirPath)]
    pub path: PathBuf,
}

/// A collection, mounted or not.
#[derive(Args, Clone)]
pub struct Place {
    /// A collection's directory in a mount or a former one, a URI, or a configured name
    #[arg(value_name = "SNAPSHOT", value_hint = ValueHint::AnyPath)]
    pub path: PathBuf,
    /// Use this store [default: under $XDG_STATE_HOME/collectionfs]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub store: Option<PathBuf>,
    #[command(flatten)]
    pub config_flags: ConfigFlags,
}

/// A snapshot that a command reads.
#[derive(Args, Clone)]
pub struct SnapshotArgument {
    #[command(flatten)]
    pub place: Place,
    /// Read the source now, in place of using what a store has saved or a mount shows
    #[arg(long)]
    pub refresh: bool,
}

#[derive(Args)]
pub struct DiffArguments {
    #[command(flatten)]
    pub first: SnapshotArgument,
    /// The newer snapshot; or a pin, an id or a unique prefix of one, which is compared with the current snapshot
    #[arg(value_name = "SNAPSHOT-OR-PIN", value_hint = ValueHint::AnyPath)]
    pub second: PathBuf,
    /// The pin or id to compare the other with [default: current]
    #[arg(value_name = "PIN")]
    pub third: Option<String>,
    /// Print a JSON object for each difference, one to a line
    #[arg(long)]
    pub json: bool,
}

/// A [`Place`], or a whole store, or nothing.
#[derive(Args)]
pub struct AnyPlace {
    /// A mount point, a collection's directory, mounted or not, or a remote; with --store, a collection's name or URI
    #[arg(value_hint = ValueHint::DirPath)]
    pub path: Option<PathBuf>,
    /// Look in this store, mounted or not
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub store: Option<PathBuf>,
    #[command(flatten)]
    pub config_flags: ConfigFlags,
}

#[derive(Args)]
pub struct PushArguments {
    #[command(flatten)]
    pub source: SnapshotArgument,
    /// snapshot+s3://BUCKET/PREFIX/NAME or snapshot+file:///DIRECTORY/NAME
    #[arg(value_name = "URI")]
    pub destination: OsString,
    /// The name, if the URI does not end in it
    pub name: Option<String>,
    /// Send this pin or id of the collection, in place of its current snapshot
    #[arg(long, value_name = "PIN", default_value = "current")]
    pub snapshot: String,
    /// Take the name even if another snapshot has it
    #[arg(long)]
    pub replace: bool,
    /// Say what the snapshot is, for `show` and `snapshots`
    #[arg(long, short, value_name = "TEXT")]
    pub message: Option<String>,
}

/// The rules by which `unpin` chooses names, when it is given none.
#[derive(Args)]
pub struct Retention {
    /// Keep the newest N names, and unpin and print the others
    #[arg(long, value_name = "N")]
    pub keep_last: Option<usize>,
    /// Keep the names that are newer than this, such as 30d, and unpin and print the others
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub keep_within: Option<Duration>,
    /// Apply the rules only to the names that match this glob
    #[arg(long = "match", value_name = "PATTERN")]
    pub pattern: Option<String>,
    /// Print the names, and unpin none
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct PinArguments {
    #[command(flatten)]
    pub snapshot: SnapshotArgument,
    /// The pin's name
    pub name: String,
    /// Say what the snapshot is, for `show` and `snapshots`
    #[arg(long, short, value_name = "TEXT")]
    pub message: Option<String>,
}

/// The flags that choose a configuration and add to it.
#[derive(Args, Clone, Default)]
pub struct ConfigFlags {
    /// A configuration file; its collections' names and aliases serve as URIs
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub config: Option<PathBuf>,
    /// What relative URIs resolve against [default: the configuration's base or directory, else the working directory]
    #[arg(long, value_name = "URI", value_hint = ValueHint::DirPath)]
    pub base: Option<OsString>,
    /// A further directory that DTDs, includes and schemas may load from; repeatable
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub allow: Vec<PathBuf>,
    /// Load the schema, DTD or include at URL from this file, or all below URL from this directory; repeatable
    #[arg(long, value_name = "URL=PATH")]
    pub map: Vec<String>,
    #[command(flatten)]
    pub options: Overrides,
}

/// The collection options that are given with `-o`.
#[derive(Args, Clone, Default)]
pub struct Overrides {
    /// An option of the collection, with no URI escaping; it wins over the query and the configuration; repeatable
    #[arg(short = 'o', long = "option", value_name = "KEY=VALUE")]
    pub given: Vec<Override>,
}

#[derive(Args, Default)]
pub struct MountArguments {
    // With --config and no second argument, `first` is the mount point.
    /// A collection URI
    #[arg(value_name = "URI", required_unless_present = "config", value_hint = ValueHint::AnyPath)]
    pub first: Option<OsString>,
    /// The directory to mount on, which is made if it is missing
    #[arg(value_name = "MOUNTPOINT", required_unless_present = "config", value_hint = ValueHint::DirPath)]
    pub second: Option<PathBuf>,
    #[command(flatten)]
    pub config_flags: ConfigFlags,
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    pub foreground: bool,
    /// Where to keep snapshots and pins [default: under $XDG_STATE_HOME/collectionfs]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub store: Option<PathBuf>,
    /// Let other users read what they could read at the source
    #[arg(long)]
    pub allow_other: bool,
    /// Keep the mount if the daemon dies, and start another; also allows `restart`
    #[arg(long)]
    pub supervise: bool,
    /// Forbids running members as programs. Only the mount helper sets it.
    #[arg(skip)]
    pub no_exec: bool,
}

#[derive(Args)]
pub struct RunArguments {
    /// A collection URI, or a collection's directory in a mount [default: the configuration's default collection]
    #[arg(value_name = "URI", required_unless_present = "config", value_hint = ValueHint::AnyPath)]
    pub collection: Option<OsString>,
    #[command(flatten)]
    pub config_flags: ConfigFlags,
    /// Where to keep the snapshot for the next run [default: under $XDG_STATE_HOME/collectionfs]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub store: Option<PathBuf>,
    /// Let other users read what they could read at the source
    #[arg(long)]
    pub allow_other: bool,
    /// Give the command a private, read-only copy in place of a mount, as is done anyway where mounting fails
    #[arg(long, conflicts_with = "allow_other")]
    pub copy: bool,
    /// Leave {} in the command alone
    #[arg(long)]
    pub no_replace: bool,
    /// Accepted as `mount` does; a run is always in the foreground
    #[arg(long, short, hide = true)]
    pub foreground: bool,
    /// The command; the snapshot's directory replaces {} and is in $COLLECTION
    #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct ListArguments {
    /// A collection URI [default: the configuration's default collection]
    #[arg(value_hint = ValueHint::AnyPath)]
    pub uri: Option<OsString>,
    #[command(flatten)]
    pub config_flags: ConfigFlags,
    /// Print absolute URIs instead of paths
    #[arg(long, conflicts_with = "json")]
    pub uris: bool,
    /// Print a JSON object for each member, one to a line
    #[arg(long)]
    pub json: bool,
    /// End each line with NUL, and leave paths unescaped
    #[arg(short = '0', long)]
    pub null: bool,
}

#[derive(Args)]
pub struct CheckArguments {
    /// A collection URI [default: every collection of the configuration]
    #[arg(value_hint = ValueHint::AnyPath)]
    pub uri: Option<OsString>,
    #[command(flatten)]
    pub config_flags: ConfigFlags,
    /// Print a JSON object for each collection, one to a line
    #[arg(long)]
    pub json: bool,
    /// How to print the findings
    #[arg(long, value_enum, default_value_t = CheckFormat::Text, conflicts_with = "json")]
    pub format: CheckFormat,
    /// Check just the members that are, or were made from, these files; `-` reads the names from standard input
    #[arg(long, value_name = "PATH", num_args = 0.., value_hint = ValueHint::AnyPath)]
    pub only: Option<Vec<PathBuf>>,
    /// Fail on any warning, and on an empty collection
    #[arg(long)]
    pub strict: bool,
    /// Check again after each change, until interrupted
    #[arg(long)]
    pub watch: bool,
    /// Keep the results in the store, so that the next check repeats only the work that an edit touched
    #[arg(long)]
    pub cache: bool,
    /// Keep them in this store; implies --cache [default: under $XDG_STATE_HOME/collectionfs]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub store: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum CheckFormat {
    /// With source lines on a terminal, and otherwise as `lines`
    Text,
    /// path:line:column: message
    Lines,
    /// Annotations for GitHub Actions
    Github,
}

/// An argument as the text of a URI. Bytes that are not UTF-8 are percent-encoded.
pub fn uri_text(argument: &OsStr) -> String {
    let chunks = argument.as_bytes().utf8_chunks();
    chunks.map(|chunk| format!("{}{}", chunk.valid(), collectionfs_common::uri::encode_path(chunk.invalid()))).collect()
}

/// Parses a number of seconds, or a time with units.
fn time(text: &str) -> Result<Duration, &'static str> {
    seconds(text).or_else(|_| humantime::parse_duration(text).map_err(|_| "expected seconds, or a time such as 2h"))
}

/// Parses a percentage, with or without its sign.
fn fraction(text: &str) -> Result<f64, &'static str> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse::<f64>().ok();
    percent.filter(|it| (0.0..=100.0).contains(it)).map(|it| it / 100.0).ok_or("expected a percentage, such as 5%")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("expected a number of seconds")
}
