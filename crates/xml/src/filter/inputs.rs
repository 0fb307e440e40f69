//! The files that a filter declares as its `inputs`, on which each of its results depends.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use collectionfs_common::error::{Diagnostic, cause};
use collectionfs_common::files::{ExcludedPaths, FileDependency};
use collectionfs_common::text::show_path;

use crate::options::Filter;

#[derive(Default)]
pub struct FilterInputs {
    pub dependencies: Vec<FileDependency>,
    pub warnings: Vec<Diagnostic>,
}

impl FilterInputs {
    /// Fingerprints the inputs. Call this before the filter runs, so that any later edit renews every result.
    pub fn of(filter: &Filter, excluded_paths: &ExcludedPaths) -> Self {
        let (mut inputs, mut entered) = (Self::default(), HashSet::new());
        for path in &filter.inputs {
            if let Err(error) = inputs.add(path, excluded_paths, &mut entered) {
                let (filter, path, why) = (filter.label(), show_path(path), cause(&error));
                let message = format!("{filter} cannot follow its input {path}: {why}; check `inputs`");
                inputs.warnings.push(Diagnostic::warning(message));
            }
        }
        inputs
    }

    /// Adds a file, or a directory and all that is below it.
    fn add(&mut self, path: &Path, excluded_paths: &ExcludedPaths, entered: &mut HashSet<PathBuf>) -> io::Result<()> {
        let target = excluded_paths.trace(path).allowed()?.to_owned();
        self.dependencies.push(FileDependency::take(path));
        if fs::metadata(&target)?.is_dir() && entered.insert(target) {
            let mut below = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
            below.sort();
            // Errors are ignored: the command cannot read a dangling link or a closed directory either.
            below.iter().for_each(|path| _ = self.add(path, excluded_paths, entered));
        }
        Ok(())
    }
}
