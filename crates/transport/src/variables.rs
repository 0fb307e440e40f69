//! Environment variables, which tests must be able to set without changing the whole process's.

use std::collections::BTreeMap;

/// A set of environment variables: by default, those of this process. It has no `Debug`, since some are secret.
#[derive(Clone, Default)]
pub struct Variables(Option<BTreeMap<String, String>>);

impl Variables {
    pub fn only<'a>(variables: impl IntoIterator<Item = (&'a str, String)>) -> Self {
        Self(Some(variables.into_iter().map(|(name, value)| (name.into(), value)).collect()))
    }

    /// A blank variable counts as unset.
    pub fn get(&self, name: &str) -> Option<String> {
        let value = self.0.as_ref().map_or_else(|| std::env::var(name).ok(), |given| given.get(name).cloned());
        value.map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
    }
}
