//! The groups of arguments that commands take, and the parsers of their values. The doc comments of fields become
//! `--help` and the man pages.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, ValueHint};

use crate::uri::Override;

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

impl AnyPlace {
    /// The collection that is meant. `None` if no path was given.
    pub fn collection(&self) -> Option<Place> {
        Some(Place { path: self.path.clone()?, store: self.store.clone(), config_flags: self.config_flags.clone() })
    }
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
pub fn time(text: &str) -> Result<Duration, &'static str> {
    seconds(text).or_else(|_| humantime::parse_duration(text).map_err(|_| "expected seconds, or a time such as 2h"))
}

/// Parses a percentage, with or without its sign.
pub fn fraction(text: &str) -> Result<f64, &'static str> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse::<f64>().ok();
    percent.filter(|it| (0.0..=100.0).contains(it)).map(|it| it / 100.0).ok_or("expected a percentage, such as 5%")
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("expected a number of seconds")
}
