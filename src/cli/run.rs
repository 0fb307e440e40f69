//! `run`: runs a command on one snapshot, in a private mount, in one that is there already, or in a private copy.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use collectionfs_common::error::{Error, IoContext, Result, cause};
use collectionfs_common::text::{show, show_path};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::arguments::{ConfigFlags, Place, RunArguments, SnapshotArgument, uri_text};
use super::exit::report;
use super::locate::{is_only_a_uri, locate};
use super::progress::Bar;
use crate::capture::Progress;
use crate::config::Config;
use crate::daemon::program::service::Plan;
use crate::daemon::program::{PrivateMount, Started, Target, is_served, run_mounts};
use crate::daemon::protocol::ControlRequest;
use crate::export::PrivateCopy;

/// Returns the command's exit code, as a shell would give it.
pub fn run(arguments: &RunArguments) -> Result<u8> {
    run_mounts::directory().iter().for_each(|parent| PrivateCopy::remove_abandoned(parent));
    let sources = arguments.config_flags.sources()?;
    let config = Config::load(&sources)?;
    let uri = arguments.collection.as_deref().map(uri_text);
    let is_configured = |uri: &String| config.find(uri).is_some();
    if let Some(path) = arguments.collection.as_deref().map(Path::new).filter(|_| !uri.iter().any(is_configured)) {
        if let Some(target) = Target::locate(path)?.filter(|_| !is_only_a_uri(path)) {
            return in_mount(&target, path, arguments);
        } else if PrivateCopy::around(path).is_some() {
            return in_copy(path.into(), false, arguments);
        } else if Target::is_vacated(path) {
            let path = show_path(path);
            return Err(Error::other(format!("{path} is not in a collectionfs mount now; mount it, or give its URI")));
        }
    }
    // With no URI the default collection is meant, and it is an error if there is none.
    let uri = uri.map_or_else(|| config.select(None).map(|(name, _)| name), Ok)?;
    let named = arguments.collection.as_ref().map_or_else(|| PathBuf::from(&uri), PathBuf::from);
    let in_copy_because = |reason: &str| {
        log::info!("running on a private copy, as with --copy: {reason}");
        in_copy(named.clone(), true, arguments)
    };
    if arguments.copy {
        return in_copy(named, true, arguments);
    } else if let Err(error) = File::options().read(true).write(true).open("/dev/fuse")
        && !arguments.allow_other
    {
        // This commonest cause is checked first, so that the source is scanned only once.
        return in_copy_because(&format!("cannot open /dev/fuse: {}", cause(&error)));
    }
    let store = arguments.store.clone().or(config.store.clone());
    let plan = Plan { sources, config, uri: Some(uri), store, allow_other: arguments.allow_other, no_exec: false };
    let mut bar = Bar::default();
    match PrivateMount::start(plan, |progress| bar.show(progress))? {
        Started::Exit(code) => Ok(code),
        // Other users could not enter a private copy.
        Started::CannotMount(reason) if arguments.allow_other => Err(Error::other(reason)),
        Started::CannotMount(reason) => in_copy_because(&reason),
        // The mount ends if this process is killed, so the command must end then too.
        Started::Mounted(mount) => {
            let code = execute(arguments, &mount.point, collectionfs_common::system::end_with_parent)?;
            Ok(exit_code(code, is_served(&mount.point)?))
        }
    }
}

/// Runs the command on the current snapshot of a mounted collection, which the daemon holds meanwhile.
fn in_mount(target: &Target, path: &Path, arguments: &RunArguments) -> Result<u8> {
    let RunArguments { config_flags: ConfigFlags { config, base, allow, map, options }, store, allow_other, .. } =
        arguments;
    if config.is_some()
        || base.is_some()
        || store.is_some()
        || *allow_other
        || allow.len() + map.len() + options.given.len() > 0
    {
        return Err(Error::usage(format!(
            "{} is in a mount, which has its own options; drop the flags, or give the collection's URI",
            show_path(path)
        )));
    }
    if arguments.copy {
        return in_copy(path.into(), false, arguments);
    }
    let mut hold = target.connect()?;
    let directory = target.reach(&hold.ask::<String>(&ControlRequest::Hold { path: target.path.clone() })?)?;
    let code = execute(arguments, &directory, |_| ())?;
    let was_served = hold.is_open() && target.is_served();
    hold.finish();
    Ok(exit_code(code, was_served))
}

/// Runs the command on a private copy of the snapshot that `path` names. `is_source` says that this is a URI or a
/// configured name, whose snapshot is taken now even if `--store` has a saved one.
fn in_copy(path: PathBuf, is_source: bool, arguments: &RunArguments) -> Result<u8> {
    let place = Place { path, store: arguments.store.clone(), config_flags: arguments.config_flags.clone() };
    let (located, progress) = (locate(&SnapshotArgument { place, refresh: is_source })?, &Progress::default());
    let (snapshot, parent) = (&located.snapshot, run_mounts::directory()?);
    let source = snapshot.about.source.as_deref().unwrap_or_default();
    let copy = Bar::during(|| Some(progress.get()), || PrivateCopy::make(snapshot, source, &parent, progress))?;
    let _listener = located.target.answer_in_copy(copy.path.parent().unwrap_or(&parent))?;
    // If this process is killed, the next run removes the copy, so the command must not go on reading it.
    execute(arguments, &copy.path, collectionfs_common::system::end_with_parent)
}

/// The exit code of `run`. Once a mount has gone its directory looks empty, so a command can succeed having seen
/// nothing.
fn exit_code(of_command: u8, was_served_throughout: bool) -> u8 {
    let lost = "the daemon was killed or the mount was taken away while the command ran, so it may have missed members";
    let own = report(&(!was_served_throughout).then(|| Error::unstable(lost)));
    if of_command == 0 { own } else { of_command }
}

/// Runs the command on `directory`, and returns its exit code. `adjust` may change the command before it starts.
fn execute(arguments: &RunArguments, directory: &Path, adjust: fn(&mut Command)) -> Result<u8> {
    let mut words = arguments.command.iter().map(|word| match arguments.no_replace {
        true => word.clone(),
        false => substitute(word, directory.as_os_str()),
    });
    let program = words.next().ok_or_else(|| Error::usage("there is no command to run"))?;

    // The snapshot must be held until the command has ended, so this process catches signals and passes them on.
    let signals = SignalsInfo::<WithRawSiginfo>::new([SIGCHLD, SIGINT, SIGQUIT, SIGTERM, SIGHUP]);
    let mut signals = signals.cannot("handle signals for", directory)?;
    let mut command = Command::new(&program);
    adjust(command.args(words).env("COLLECTION", directory));
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => {
            report([&Error::other(format!("cannot run {}: {}", show(program.as_bytes()), cause(&error)))]);
            return Ok(if error.kind() == ErrorKind::NotFound { 127 } else { 126 });
        }
    };
    let status = loop {
        if let Some(status) = child.try_wait().cannot("wait for", Path::new(&program))? {
            break status;
        }
        // A signal from the terminal is not passed on, since the command's process group has had it too.
        let sent_to_us = signals.wait().filter(|info| info.si_signo != SIGCHLD && info.si_code != libc::SI_KERNEL);
        sent_to_us
            .filter_map(|info| Signal::from_named_raw(info.si_signo))
            .for_each(|signal| _ = kill_process(Pid::from_child(&child), signal));
    };
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

/// Replaces each `{}` in `word` by `directory`.
fn substitute(word: &OsStr, directory: &OsStr) -> OsString {
    let (mut rest, mut replaced) = (word.as_bytes(), Vec::new());
    while let Some(at) = rest.windows(2).position(|pair| pair == b"{}") {
        replaced.extend([&rest[..at], directory.as_bytes()].concat());
        rest = &rest[at + 2..];
    }
    replaced.extend(rest);
    OsString::from_vec(replaced)
}
