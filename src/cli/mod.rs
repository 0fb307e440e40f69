//! The command line: arguments in, text out. This file hands each command to the file that does it.

mod arguments;
mod check;
mod commands;
mod config_flags;
mod control;
mod diff;
mod exit;
mod export;
mod help;
mod helper;
mod list;
mod locate;
mod maintenance;
mod manual;
mod mount;
mod output;
mod pins;
mod progress;
mod remote;
mod retention;
mod run;
mod show;
mod snapshots;
mod status;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use arguments::uri_text;
use collectionfs_common::error::Result;
use commands::{Arguments, Command};
use exit::report;
use log::LevelFilter;
use output::Out;

use crate::daemon::program::{logging, takeover, unmount};

/// The whole of the `collectionfs` program. Under a name that starts with `mount.`, it is the helper for mount(8).
pub fn main() -> ExitCode {
    let program = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
    logging::init(LevelFilter::Info);
    if let [_, first, second] = &Vec::from_iter(std::env::args_os())[..]
        && let Some(result) = takeover::run(first, second.as_ref())
    {
        return ExitCode::from(report(&result.err()));
    }
    let result = match program.file_name().is_some_and(|name| name.as_bytes().starts_with(b"mount.")) {
        true => helper::main(),
        false => {
            let mut out = Out::new();
            execute(Arguments::from_command_line().command, &mut out).and_then(|code| out.flush().map(|()| code))
        }
    };
    ExitCode::from(result.unwrap_or_else(|error| report([&error])))
}

/// Returns the exit code.
fn execute(command: Command, out: &mut Out) -> Result<u8> {
    match command {
        Command::Mount(arguments) => return mount::mount(arguments),
        Command::Check(arguments) => return check::check(&arguments, out),
        Command::Refresh { collection, reread } => return control::refresh(&collection.path, reread, out),
        Command::Reload(mount) => return control::reload(&mount.mountpoint()?),
        Command::Run(arguments) => return run::run(&arguments),
        Command::Verify { place, name } => return maintenance::verify(&place, name.as_deref(), out),
        Command::Gc { place, grace, max_unused } => return maintenance::gc(&place, grace, max_unused, out),
        Command::Status { mountpoint, json, check } => return status::status(mountpoint.as_deref(), json, check, out),
        Command::Snapshots { place, name, json } => return snapshots::snapshots(&place, name.as_deref(), json, out),
        Command::Unmount { mount, lazy } => unmount(&mount.mountpoint()?, lazy),
        Command::Restart(mount) => control::restart(&mount.mountpoint()?),
        Command::List(arguments) => list::list(&arguments, out),
        Command::Register { mount, name, uri, options } => {
            control::register(&mount.mountpoint, name, uri_text(&uri), options.given)
        }
        Command::Unregister { mount, name } => control::unregister(&mount.mountpoint, name),
        Command::Pin(pin) => pins::pin(pin, out),
        Command::Push(arguments) => remote::push(arguments, out),
        Command::Unpin { place, name, rules } => return pins::unpin(&place, name, &rules, out),
        Command::Diff(arguments) => diff::diff(&arguments, out),
        Command::Show { snapshot, json } => show::show(&snapshot, json, out),
        Command::Wait { collection, since, timeout, errors } => {
            control::wait(&collection.path, since, timeout, errors, out)
        }
        Command::Doc { mount, uri } => control::doc(&mount.mountpoint, uri_text(&uri), out),
        Command::Export { snapshot, target, replace } => export::export(&snapshot, &target, replace),
        Command::Cat { snapshot, members } => export::cat(&snapshot, &members, out),
        Command::Completions { shell } => manual::completions(shell, out),
        Command::Man { directory } => manual::man_pages(&directory),
    }
    .map(|()| 0)
}
