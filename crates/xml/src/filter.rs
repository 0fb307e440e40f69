//! Passes members through a configured command.

use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, OnceLock};

use collectionfs_common::error::{Diagnostic, Error, Result, cause, may_pass};
use collectionfs_common::files::{ExcludedPaths, FileDependency};
use collectionfs_common::limits::{Limits, exceeded, show_size};
use collectionfs_common::program::{Running, Warden};
use collectionfs_common::text::show_path;
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};

use crate::options::Filter;

/// How much of a failed check's standard output is quoted. Some validators, such as jing, complain there.
const QUOTED: u64 = 2048;

/// Why a filter gave no result for a member.
pub struct FilterFailure {
    pub message: String,
    /// The same input would fail again: the cause was no time-out, and no signal from outside.
    pub repeatable: bool,
}

/// The files that the filter declares as its `inputs`, on which each of its results depends.
#[derive(Default)]
pub struct FilterInputs {
    pub dependencies: Vec<FileDependency>,
    pub warnings: Vec<Diagnostic>,
}

/// Runs one collection's filter, once for each member.
pub struct FilterRunner {
    pub filter: Filter,
    excluded_paths: ExcludedPaths,
    inputs: OnceLock<FilterInputs>,
    /// Starting a warden takes as long as a quick command does, so each serves many.
    idle_wardens: Mutex<Vec<Arc<Warden>>>,
}

impl FilterRunner {
    pub fn new(filter: Filter, excluded_paths: ExcludedPaths) -> Self {
        Self { filter, excluded_paths, inputs: OnceLock::new(), idle_wardens: Mutex::default() }
    }

    /// The inputs are fingerprinted once, before the first command runs, so that any later edit renews every result.
    pub fn inputs(&self) -> &FilterInputs {
        self.inputs.get_or_init(|| {
            let (mut inputs, mut entered) = (FilterInputs::default(), HashSet::new());
            for path in &self.filter.inputs {
                if let Err(error) = self.dependency(path, &mut inputs.dependencies, &mut entered) {
                    let (name, path, why) = (&self.filter.name, show_path(path), cause(&error));
                    let message = format!("the filter `{name}` cannot follow its input {path}: {why}; check `inputs`");
                    inputs.warnings.push(Diagnostic::warning(message));
                }
            }
            inputs
        })
    }

    fn dependency(
        &self,
        path: &Path,
        found: &mut Vec<FileDependency>,
        entered: &mut HashSet<PathBuf>,
    ) -> io::Result<()> {
        let target = self.excluded_paths.trace(path).allowed()?.to_owned();
        found.push(FileDependency::take(path));
        if fs::metadata(&target)?.is_dir() && entered.insert(target) {
            let mut below = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
            below.sort();
            // A mount point, a dangling link or a closed directory in there gives the command nothing either.
            below.iter().for_each(|path| _ = self.dependency(path, found, entered));
        }
        Ok(())
    }

    /// The command's output. Fails if the command cannot be started, which is no member's fault.
    pub fn run(&self, name: &[u8], member: &[u8], limits: &Limits) -> Result<Result<Vec<u8>, FilterFailure>> {
        let place = format!("the filter `{}`", self.filter.name);
        let (warden, is_charged) = (self.idle_wardens.lock().pop(), Cell::new(false));
        let warden = warden.map_or_else(Warden::new, Ok)?;
        let input = as_file(member).map_err(|error| Error::unreadable(error).at(&place))?;
        let limit = (limits.process_time, "process-time");
        let started = Running::watched_by(warden.clone(), self.command(name), input.into(), limit, &is_charged);
        let mut running = started.map_err(|error| error.at(&place))?;

        let (mut output, only_checks) = (Vec::new(), self.filter.only_checks);
        let kept = if only_checks { QUOTED } else { limits.parsed_size.saturating_add(1) };
        let mut read = running.by_ref().take(kept).read_to_end(&mut output).map(|count| count as u64);
        if only_checks && read.as_ref().is_ok_and(|count| *count == kept) {
            read = io::copy(&mut running.by_ref().take(limits.parsed_size.saturating_add(1)), &mut io::sink());
        }
        drop(running);
        self.idle_wardens.lock().push(warden);

        let failure = |why, repeatable| Err(FilterFailure { message: format!("{place}: {why}"), repeatable });
        Ok(match read {
            Ok(count) if count <= limits.parsed_size => Ok(output),
            Ok(_) => failure(
                exceeded(format_args!("it wrote more than {}", show_size(limits.parsed_size)), "parsed-size"),
                true,
            ),
            Err(error) => match String::from_utf8_lossy(&output).trim() {
                printed if only_checks && !printed.is_empty() => {
                    failure(format!("{}; it printed: {printed}", cause(&error)), !may_pass(&error))
                }
                _ => failure(cause(&error), !may_pass(&error)),
            },
        })
    }

    fn command(&self, name: &[u8]) -> Command {
        let Filter { command: words, directory, .. } = &self.filter;
        let program = words.first().map_or("", String::as_str);
        let mut command = Command::new(if program.contains('/') { directory.join(program) } else { program.into() });
        command.args(words.iter().skip(1)).current_dir(directory).env("COLLECTION_MEMBER", OsStr::from_bytes(name));
        command
    }
}

/// A file, unlike a pipe, needs no feeding, can be ignored, and can be read twice through `/dev/stdin`.
fn as_file(bytes: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("member", MemfdFlags::CLOEXEC)?);
    file.write_all(bytes).and_then(|()| file.rewind())?;
    Ok(file)
}
