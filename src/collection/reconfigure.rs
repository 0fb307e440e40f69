//! `register`, `unregister` and `reload`: changing which collections a registry has.

use std::sync::Arc;

use collectionfs_common::error::{Error, Result, tally};

use super::environment::environment;
use super::find::check_is_kept;
use super::records::{CollectionRecord, ConfigRecord, Registration};
use super::registry::{Registry, new_named};
use super::shared::Warn;
use super::state::Collection;
use super::stores::StoreAddress;
use crate::config::{Config, Definition, check_name};
use crate::remote::{ReadStats, with_remote_resolver};
use crate::resolve::{Session, resolve};
use crate::uri::Override;

impl Registry {
    /// Adds a collection. Its source is listed first, or its pin looked for, so that a mistake shows at once and adds nothing.
    pub fn register(&self, name: &str, uri: &str, options: &[Override], warn: Warn<'_>) -> Result<()> {
        check_name(name)?;
        let taken = || Error::other(format!("there is a collection `{name}` already; unregister it first"));
        if self.get(name).is_ok() {
            return Err(taken());
        }
        let (_, definition) = self.roster.read().config.select_with(Some(uri), options)?;
        let config = ConfigRecord(self.roster.read().config.text.clone());
        let parsed = definition.uri.as_ref().map_err(|error| error.clone().at(name))?;
        let source_warnings = parsed.options.validate().and_then(|()| match &definition.snapshot {
            Some(label) => {
                let address = StoreAddress::of(self.store(), self.scope());
                check_is_kept(label, Some(name), parsed, Some(&address))
            }
            None => resolve(parsed, &self.environment(), &Session::default(), None).map(|it| tally(&it.warnings)),
        });
        let source_warnings = source_warnings.map_err(|error| error.at(name))?;
        parsed.warnings.iter().chain(&source_warnings).for_each(|line| warn(format!("{name}: {line}")));
        let _one_at_a_time = self.changing.lock();
        if self.get(name).is_ok() {
            return Err(taken());
        }
        self.add_registered(name, definition, Registration { uri: uri.into(), options: options.into(), config });
        self.announce([name]);
        Ok(())
    }

    pub(super) fn add_registered(&self, name: &str, definition: Definition, registration: Registration) {
        let collection = new_named(name, definition, &self.shared);
        collection.enter_journal(Some(name), Some(registration));
        self.roster.write().named.insert(name.to_owned(), collection);
    }

    pub fn unregister(&self, name: &str) -> Result<()> {
        let _one_at_a_time = self.changing.lock();
        let collection = self.get(name)?;
        refuse_if_held(&collection)?;
        self.roster.write().named.remove(name);
        collection.close();
        self.announce([name, ".default"]);
        Ok(())
    }

    /// Takes on a new configuration. Returns when the open collections that it changes have been
    /// captured again, with the failures among them.
    pub fn reload(&self, config: Config, warn: Warn<'_>) -> Result<Vec<Error>> {
        let one_at_a_time = self.changing.lock();
        let mut roster = self.roster.write();
        let dropped = |name: &&String| !config.collections.contains_key(*name);
        let removed: Vec<_> = roster
            .config
            .collections
            .keys()
            .filter(dropped)
            .filter_map(|name| roster.named.get(name))
            .cloned()
            .collect();
        removed.iter().try_for_each(|collection| refuse_if_held(collection))?;
        for (name, definition) in &config.collections {
            if roster.config.collections.get(name).is_none_or(|old| old.uri != definition.uri) {
                definition.uri.as_ref().map_err(|error| error.clone().at(name))?;
            }
        }

        if (&config.mountpoint, &config.store) != (&roster.config.mountpoint, &roster.config.store) {
            warn("a new `mountpoint` or `store` takes effect only at the next mount".into());
        }
        if config.supervise != roster.config.supervise {
            warn("a change of `supervise` takes effect only at the next mount".into());
        }

        let old = self.environment();
        let new = environment(&config, old.excluded_paths.clone(), old.shared);
        let new = with_remote_resolver(new, self.shared.remote_cache.clone(), ReadStats::default());
        *self.shared.environment.write() = Arc::new(new);
        let mut renamed = vec![".default".to_owned()];
        for collection in &removed {
            roster.named.remove(&collection.name);
            renamed.push(collection.name.clone());
        }
        // The journal calls a collection outdated until this function returns, which is when it has been captured again.
        let (mut refreshes, mut outdated) = (Vec::new(), Vec::new());
        for (name, definition) in &config.collections {
            let Some(collection) = roster.named.get(name) else {
                let added = new_named(name, definition.clone(), &self.shared);
                added.enter_journal(Some(name), None);
                roster.named.insert(name.clone(), added);
                renamed.push(name.clone());
                continue;
            };
            let mut state = collection.state.lock();
            let changed = !state.definition.gives_the_same_as(definition) || old.copies != config.copies;
            (state.definition, state.retry_after) = (Arc::new(definition.clone()), None);
            let in_use = state.shown.current.is_some() || state.capturing;
            drop(state);
            let journal = self.journal().filter(|_| changed && in_use);
            outdated.extend(journal.map(|journal| journal.record(&CollectionRecord::IsOutdated(collection.serial))));
            refreshes.extend((changed && in_use).then(|| (collection.clone(), collection.begin_refresh(false))));
        }
        roster.config_entry = self.journal().map(|journal| journal.record(&ConfigRecord(config.text.clone())));
        roster.config = config;
        drop(roster);
        removed.iter().for_each(|collection| _ = collection.close());
        self.announce(renamed.iter().map(String::as_str));
        drop(one_at_a_time);
        self.start()?;
        let finished = refreshes.into_iter().map(|(it, finish)| finish().map(|_| it.report_shortfalls(warn)));
        Ok(finished.filter_map(Result::err).collect())
    }

    /// Tells the observers that these names in the mount's root have come, gone or changed.
    fn announce<'a>(&self, names: impl IntoIterator<Item = &'a str>) {
        let observers = self.shared.observers();
        names.into_iter().for_each(|name| observers.iter().for_each(|observer| observer.renamed(name)));
    }
}

fn refuse_if_held(collection: &Collection) -> Result<()> {
    match collection.is_held() {
        true => Err(Error::other(format!(
            "{}: a `collectionfs run` holds it; remove it when that has ended",
            collection.name
        ))),
        false => Ok(()),
    }
}
