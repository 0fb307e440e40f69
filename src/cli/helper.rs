//! `mount.collectionfs`, which mount(8) runs for `mount -t collectionfs` and for fstab lines.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Parser;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, suggestion};

use super::arguments::{MountArguments, uri_text};
use super::control;
use super::exit::report;
use crate::daemon::program::is_served;
use crate::uri::{KEYWORDS, REMOTE_KEYWORDS};

/// What mount(8) documents for a failure to mount.
const MOUNT_FAILURE: u8 = 32;

/// The mount options that are not options of a collection, for suggestions after a typing error.
const OWN_OPTIONS: [&str; 9] =
    ["config", "store", "base", "allow", "map", "allow_other", "noexec", "supervise", "remount"];

/// Options that are for mount(8) or systemd, or that ask for what every mount of ours has.
/// `rw` is among them because mount(8) passes it unasked.
const IGNORED_OPTIONS: [&str; 34] = [
    "defaults",
    "ro",
    "rw",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "comment",
    "exec",
    "suid",
    "nosuid",
    "dev",
    "nodev",
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "lazytime",
    "nolazytime",
    "sync",
    "async",
    "dirsync",
    "silent",
    "loud",
    "nomand",
    "default_permissions",
];

/// Mount a collection for mount(8)
#[derive(Parser)]
#[command(name = "mount.collectionfs", version)]
struct HelperArguments {
    /// A collection URI, or a configuration file whose name ends in .toml
    source: OsString,
    /// The directory to mount on
    mountpoint: PathBuf,
    /// Options, separated by commas; see mount.collectionfs(8)
    #[arg(short)]
    options: Vec<String>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, but mount nothing
    #[arg(short)]
    fake: bool,
    /// Ignored: there is no mtab to write
    #[arg(short)]
    no_mtab: bool,
    /// Ignored
    #[arg(short)]
    verbose: bool,
    /// Ignored
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<String>,
}

/// Returns the exit code for mount(8).
pub fn main() -> Result<u8> {
    let code = run(HelperArguments::parse()).unwrap_or_else(|error| report([&error]));
    // mount(8) reads the code as a set of bits, and ours would mean other things to it.
    Ok(match code {
        0 => 0,
        2 => 1,
        _ => MOUNT_FAILURE,
    })
}

/// Turns the mount options into the arguments of `mount`, and mounts.
fn run(helper: HelperArguments) -> Result<u8> {
    let (mut mount, mut query, mut remount) = (MountArguments::default(), Vec::new(), false);
    for option in helper.options.iter().flat_map(|options| split(options)) {
        match option.split_once('=').unwrap_or((&option, "")) {
            ("config", file) => mount.config_flags.config = Some(file.into()),
            ("store", directory) => mount.store = Some(directory.into()),
            ("base", uri) => mount.config_flags.base = Some(uri.into()),
            ("allow", directory) => mount.config_flags.allow.push(directory.into()),
            ("map", entry) => mount.config_flags.map.push(entry.into()),
            ("allow_other", "") => mount.allow_other = true,
            ("noexec", "") => mount.no_exec = true,
            ("supervise", "") => mount.supervise = true,
            ("remount", "") => remount = true,
            (keyword, "") if REMOTE_KEYWORDS.contains(&keyword) => query.push(format!("{keyword}=yes")),
            (keyword, _) if REMOTE_KEYWORDS.contains(&keyword) => query.push(option.clone()),
            // The other keywords are given as with `-o`, since in a server's URI they would go to the server.
            (keyword, _) if KEYWORDS.contains(&keyword) => {
                mount.config_flags.options.given.push(with_value(&option).parse()?)
            }
            // On a remount, mount(8) passes on what the kernel lists.
            ("" | "user_id" | "group_id", _) => {}
            (name, _) if helper.sloppy || IGNORED_OPTIONS.contains(&name) || name.to_lowercase().starts_with("x-") => {}
            (name, _) => {
                let hint = suggestion(name, OWN_OPTIONS.into_iter().chain(KEYWORDS));
                return Err(Error::usage(format!("`{}` is not a mount option{hint}", one_line(name))));
            }
        }
    }
    if helper.fake {
        return Ok(0);
    } else if remount {
        return control::reload(&helper.mountpoint);
    } else if is_served(&helper.mountpoint)? {
        // `mount -a` asks again, since the mount table shows the store and not the source.
        log::info!("{} is mounted already", collectionfs_common::text::show_path(&helper.mountpoint));
        return Ok(0);
    }
    if mount.config_flags.config.is_none()
        && Path::new(&helper.source).extension().is_some_and(|extension| extension == "toml")
    {
        if let Some(option) = query.first() {
            return Err(Error::usage(format!(
                "`{}` is an option of one collection; put it in the configuration",
                one_line(option)
            )));
        }
        (mount.config_flags.config, mount.first) = (Some(helper.source.into()), Some(helper.mountpoint.into()));
    } else {
        let mut uri = uri_text(&helper.source);
        for option in query {
            uri = format!("{uri}{}{option}", if uri.contains('?') { ';' } else { '?' });
        }
        (mount.first, mount.second) = (Some(uri.into()), Some(helper.mountpoint));
    }
    super::mount::mount(mount)
}

/// A collection's option as `KEY=VALUE`. A bare keyword means `yes`.
fn with_value(option: &str) -> String {
    if option.contains('=') { option.into() } else { format!("{option}=yes") }
}

/// Splits at commas, but for those in double quotes.
fn split(options: &str) -> Vec<String> {
    let mut quoted = false;
    let parts = options.split(|character| {
        quoted ^= character == '"';
        character == ',' && !quoted
    });
    parts.map(|part| part.replace('"', "")).collect()
}
