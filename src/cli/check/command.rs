//! From the arguments of `check` to its exit code.

use collectionfs_common::error::Result;

use super::checker::{Checker, Settings};
use super::named_files::NamedFiles;
use super::printer::Printer;
use super::watch::watch;
use crate::cli::arguments::{CheckArguments, uri_text};
use crate::cli::output::Out;
use crate::collection::stores::StoreAddress;

/// Returns the exit code of the first collection that fails, or 0.
pub fn check(arguments: &CheckArguments, out: &mut Out) -> Result<u8> {
    let (config, environment) = arguments.config_flags.load_with_store(arguments.store.as_deref())?;
    let store = config.store.as_deref().map(StoreAddress::given);
    let configured = config.collections.keys().cloned().collect();
    let collections = match arguments.uri.as_deref().map(uri_text) {
        None if arguments.config_flags.config.is_some() => config.collections.into_iter().collect(),
        uri => vec![config.select(uri.as_deref())?],
    };
    let config_file = arguments.config_flags.sources()?.file;
    let configuration: Vec<_> = config_file.into_iter().chain(environment.copies.paths()).collect();
    let named = |names| NamedFiles::new(names, &configuration, &environment.excluded_paths);
    let only = arguments.only.as_deref().map(named).transpose()?;
    let is_cached = arguments.cache || arguments.store.is_some();
    let settings = &Settings { environment, only, is_strict: arguments.strict, is_cached, store, configured };
    let checkers = collections.into_iter().map(|(name, definition)| Checker::new(name, definition, settings));
    let mut printer = Printer::new(arguments, out);
    if arguments.watch {
        return watch(checkers.collect(), &mut printer);
    }
    let mut code = 0;
    for mut checker in checkers {
        let own = printer.print(&checker.check_once())?;
        code = if code == 0 { own } else { code };
    }
    Ok(code)
}
