//! Explains a listing that the options leave empty, and a pattern that matches nothing.

use collectionfs_common::error::Diagnostic;
use collectionfs_common::text::show;

use crate::uri::{Options, Pattern};

/// What the patterns made a listing leave out, kept to explain an empty or surprising result.
#[derive(Default)]
pub struct Unmatched {
    /// The first name that `select` or `match` did not match.
    pub unselected: Option<Vec<u8>>,
    /// The first name that `exclude` matched.
    pub excluded: Option<Vec<u8>>,
    /// A subdirectory was not entered, because `recurse` is off.
    pub has_subdirectory: bool,
    /// Patterns are tried on whole paths, as in an archive, and not on file names.
    pub sees_paths: bool,
}

impl Unmatched {
    /// Warnings about `recurse`, `select` and `exclude`, given whether the listing `is_empty`.
    pub fn warnings(&self, options: &Options, is_empty: bool) -> Vec<Diagnostic> {
        let warning = |pattern: &Pattern, reason: &str, example: &Option<Vec<u8>>| {
            let (keyword, written) = pattern.as_option();
            let example = example.as_ref().map(|name| format!("the source has `{}`", show(name)));
            Diagnostic::warning(format_args!("`{keyword}={written}` {reason}"))
                .with_example(example.unwrap_or_default())
        };
        let mut warnings = Vec::new();
        if let Some(select) = options.select.as_ref().filter(|_| is_empty) {
            let or_excluded = if self.excluded.is_some() { " that `exclude` leaves" } else { "" };
            warnings.push(warning(
                select,
                &format!("matches nothing{or_excluded}; {}", self.fix(select)),
                &self.unselected,
            ));
        }
        if is_empty
            && self.has_subdirectory
            && !warnings.iter().any(|warning| warning.message.contains("`recurse=yes`"))
        {
            let message = "it has no members, but it has subdirectories; to look in those, add `recurse=yes`";
            warnings.push(Diagnostic::warning(message));
        }
        match (&options.exclude, &self.excluded) {
            (Some(exclude), Some(_)) if is_empty && options.select.is_none() => {
                warnings.push(warning(exclude, "leaves no member; make it narrower", &self.excluded));
            }
            (Some(exclude), None) if exclude.has_slash() => {
                let reason = "matches nothing; give the name of a file or a directory, with no `/`";
                warnings.push(warning(exclude, reason, &None));
            }
            _ => {}
        }
        warnings
    }

    /// The likeliest fix for a `select` or `match` that matches nothing.
    fn fix(&self, select: &Pattern) -> String {
        let (keyword, written) = select.as_option();
        let is_glob = keyword == "select";
        let fix = if written.starts_with(['\'', '"']) {
            "remove the quotes, which count as part of it"
        } else if is_glob && (written.contains(r"\.") || written.starts_with(".*")) {
            "for a regular expression, use `match`"
        } else if is_glob && written.contains(',') {
            "write alternatives as in `*.(xml|xsd)`"
        } else if select.has_slash() && !self.sees_paths {
            "it sees file names and not paths, so leave out the directory, and descend with `recurse=yes`"
        } else if self.has_subdirectory {
            "to look in subdirectories, add `recurse=yes`"
        } else if self.sees_paths && is_glob && !written.starts_with('*') {
            return format!("in an archive it sees the whole path, so try `select=*/{written}`");
        } else if self.unselected.is_some() {
            "it must match a whole name, and case counts"
        } else {
            "check that the source has files"
        };
        fix.into()
    }
}
