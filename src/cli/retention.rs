//! The rules by which `unpin` chooses among many names.

use std::cmp::Reverse;
use std::time::{Duration, SystemTime};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;

use super::arguments::Retention;
use crate::uri::Pattern;

impl Retention {
    /// Whether any of its flags was given.
    pub fn is_given(&self) -> bool {
        self.keep_last.is_some() || self.keep_within.is_some() || self.pattern.is_some() || self.dry_run
    }

    /// The items whose names match and that neither rule keeps, the oldest first. `describe` gives an item's name and
    /// date.
    pub fn expired<T>(&self, items: Vec<T>, describe: impl Fn(&T) -> (&str, Timestamp)) -> Result<Vec<T>> {
        if self.keep_last.is_none() && self.keep_within.is_none() {
            return Err(Error::usage("give a name to unpin, or a rule: --keep-last N or --keep-within TIME"));
        }
        let pattern = self.pattern.as_deref().map(|it| Pattern::glob("--match", it)).transpose();
        let (pattern, mut matching) = (pattern.map_err(|error| Error::usage(error.message()))?, Vec::new());
        for item in items {
            if pattern.as_ref().map_or(Ok(true), |pattern| pattern.matches(describe(&item).0.as_bytes()))? {
                matching.push(item);
            }
        }
        matching.sort_by_cached_key(|item| Reverse((describe(item).1, describe(item).0.to_owned())));
        // A date in the future, from a machine whose clock is ahead, counts as now.
        let age = |date: Timestamp| SystemTime::now().duration_since(date.to_system_time()).unwrap_or(Duration::ZERO);
        let is_recent = |item: &T| self.keep_within.is_some_and(|within| age(describe(item).1) < within);
        Ok(matching.into_iter().skip(self.keep_last.unwrap_or(0)).filter(|item| !is_recent(item)).rev().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_if_either_rule_keeps_it_or_it_does_not_match() {
        let hours_ago = |hours: i64| Timestamp { seconds: Timestamp::now().seconds - hours * 3600, nanoseconds: 0 };
        let expired = |keep_last, hours: Option<u64>, pattern: Option<&str>| {
            let (keep_within, pattern) = (hours.map(|it| Duration::from_secs(it * 3600)), pattern.map(str::to_owned));
            let names = [("n2", 30), ("stable", 99), ("n3", 5), ("n1", 50), ("n4", -1)].to_vec();
            let rules = Retention { keep_last, keep_within, pattern, dry_run: false };
            rules
                .expired(names, |it| (it.0, hours_ago(it.1)))
                .map(|all| Vec::from_iter(all.iter().map(|it| it.0)).join(" "))
        };
        assert_eq!(expired(Some(1), None, None).unwrap(), "stable n1 n2 n3");
        assert_eq!(expired(Some(1), Some(24), Some("n*")).unwrap(), "n1 n2");
        assert_eq!(expired(Some(3), Some(24), Some("n*")).unwrap(), "n1");
        assert_eq!(expired(Some(0), None, Some("s*")).unwrap(), "stable");
        assert!(expired(None, None, Some("n*")).unwrap_err().message().contains("--keep-last"));
    }
}
