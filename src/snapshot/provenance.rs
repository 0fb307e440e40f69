//! Provenance: what a row was made from, by which a later scan tells whether the row is still right.
//!
//! It is stored in one of two forms. A row with no dependencies and no diagnostics has the form of store format 2,
//! which remotes have too. Any other row starts with the same fields, leaves their two lists empty, and goes on with
//! fields that format 2 lacks.

use collectionfs_common::error::{Diagnostic, Severity};
use collectionfs_common::files::{FileDependency, Fingerprint, Timestamp};
use collectionfs_store::Object;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::dependencies::{Dependencies, Dependency, DependencyState, Digest, SourceDependency};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Provenance {
    /// The fingerprint of a local file. `None` if the file was missing, or changed while it was read.
    pub fingerprint: Option<Fingerprint>,
    /// The file has other names, through which it can change with no event in its directory.
    pub hard_linked: bool,
    /// For a member that is no local file: what its source called this version of it, such as an ETag.
    pub version: Option<String>,
    /// Present if a member that is no local file was processed.
    pub processed: Option<ProcessedInput>,
    pub dependencies: Dependencies,
    /// The warnings and errors of its processing.
    pub diagnostics: Vec<Diagnostic>,
}

/// What went into processing. If a new version of the member gives the same, it need not be processed again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProcessedInput {
    pub digest: Digest,
    pub media_type: String,
}

/// The fields of format 2: the fingerprint, `hard_linked`, the version, the local dependencies, and the message and
/// example of each warning.
type Format2Fields<'a> = (Option<Fingerprint>, bool, Option<&'a str>, Vec<FileDependency>, Vec<(&'a str, &'a str)>);

impl Provenance {
    pub fn warnings(&self) -> impl Iterator<Item = &Diagnostic> {
        self.diagnostics.iter().filter(|diagnostic| diagnostic.severity == Severity::Warning)
    }

    /// Appends all but the groups of dependencies, which the row's slot lists.
    pub(super) fn encode(&self, value: Vec<u8>) -> postcard::Result<Vec<u8>> {
        let Self { fingerprint, hard_linked, version, processed, dependencies, diagnostics } = self;
        let is_format_2 = dependencies.is_empty() && diagnostics.is_empty();
        let json = if is_format_2 { Format2Version::json_of(self) } else { None };
        let fields: Format2Fields =
            (*fingerprint, *hard_linked, json.as_deref().or(version.as_deref()), vec![], vec![]);
        let value = postcard::to_extend(&fields, value)?;
        if is_format_2 {
            Ok(value)
        } else {
            postcard::to_extend(&(processed, &dependencies.in_row, diagnostics), value)
        }
    }

    pub(super) fn decode(bytes: &[u8], groups: Vec<Object>) -> Option<Self> {
        let (fields, rest) = postcard::take_from_bytes::<Format2Fields>(bytes).ok()?;
        let (fingerprint, hard_linked, version, files, warnings) = fields;
        let (version, processed, in_row, diagnostics) = if rest.is_empty() {
            let (version, processed, in_source) = Format2Version::parse(version).unwrap_or_default();
            let in_row = files.into_iter().map(Dependency::Local).chain(in_source).collect();
            let warning = |(message, example): (&str, &str)| Diagnostic::warning(message).with_example(example);
            (version, processed, in_row, warnings.into_iter().map(warning).collect())
        } else {
            let (processed, in_row, diagnostics) = postcard::from_bytes(rest).ok()?;
            (version.map(str::to_owned), processed, in_row, diagnostics)
        };
        let dependencies = Dependencies { in_row, groups };
        Some(Self { fingerprint, hard_linked, version, processed, dependencies, diagnostics })
    }
}

/// What format 2 keeps as JSON in place of the version, if the member was processed or the version starts with `{`.
/// Digests are in hex, and paths are percent-encoded.
#[derive(Serialize, Deserialize)]
struct Format2Version {
    version: Option<String>,
    processed: Option<(String, String)>,
    neighbours: Vec<Format2Dependency>,
}

#[derive(Serialize, Deserialize)]
struct Format2Dependency {
    path: String,
    version: Option<String>,
    state: Format2State,
    modified: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
enum Format2State {
    Read(String),
    Absent,
    Unreadable(String),
}

impl Format2Version {
    /// The JSON for a row with no dependencies, or `None` if its version is stored as it is.
    fn json_of(Provenance { version, processed, .. }: &Provenance) -> Option<String> {
        if processed.is_none() && !version.as_ref().is_some_and(|version| version.starts_with('{')) {
            return None;
        }
        let in_hex =
            |it: &ProcessedInput| (format!("{:032x}", u128::from_be_bytes(it.digest.0)), it.media_type.clone());
        let processed = processed.as_ref().map(in_hex);
        serde_json::to_string(&Self { version: version.clone(), processed, neighbours: Vec::new() }).ok()
    }

    /// `None` if there is no version, or its JSON is wrong. The next scan then reads the member again.
    fn parse(stored: Option<&str>) -> Option<(Option<String>, Option<ProcessedInput>, Vec<Dependency>)> {
        if !stored?.starts_with('{') {
            return Some((stored.map(str::to_owned), None, Vec::new()));
        }
        let Self { version, processed, neighbours } = serde_json::from_str(stored?).ok()?;
        let digest = |hex: String| Some(Digest(u128::from_str_radix(&hex, 16).ok()?.to_be_bytes()));
        let dependency = |Format2Dependency { path, version, state, modified }| {
            let state = match state {
                Format2State::Read(hex) => DependencyState::Read(digest(hex)?),
                Format2State::Absent => DependencyState::Absent,
                Format2State::Unreadable(why) => DependencyState::Unreadable(why),
            };
            let path = percent_decode_str(&path).collect();
            Some(Dependency::InSource(SourceDependency { path, version, state, modified }))
        };
        let processed = match processed {
            Some((hex, media_type)) => Some(ProcessedInput { digest: digest(hex)?, media_type }),
            None => None,
        };
        Some((version, processed, neighbours.into_iter().map(dependency).collect::<Option<_>>()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first half of the BLAKE3 of nothing.
    const EMPTY: &str = "af1349b9f5f9a1a6a0404dea36dcc949";

    fn format_2(version: Option<&str>, files: &[FileDependency], warnings: &[(&str, &str)]) -> Vec<u8> {
        postcard::to_stdvec(&(None::<Fingerprint>, false, version, files, warnings)).unwrap()
    }

    #[test]
    fn a_row_with_no_dependencies_or_diagnostics_keeps_the_bytes_of_format_2() {
        assert_eq!(Provenance::default().encode(Vec::new()).unwrap(), [0; 5]);
        let processed = format!(r#"{{"version":"v","processed":["{EMPTY}","text/xml"],"neighbours":[]}}"#);
        let braced = r#"{"version":"{v}","processed":null,"neighbours":[]}"#;
        for (stored, version) in [("v", "v"), (&processed, "v"), (braced, "{v}")] {
            let bytes = format_2(Some(stored), &[], &[]);
            let provenance = Provenance::decode(&bytes, Vec::new()).unwrap();
            assert_eq!(provenance.version.as_deref(), Some(version));
            assert_eq!(provenance.encode(Vec::new()).unwrap(), bytes);
        }
    }

    #[test]
    fn the_dependencies_and_warnings_of_format_2_keep_their_meaning() {
        let json = format!(
            r#"{{"version":"{{v}}","processed":["{EMPTY}","text/xml"],"neighbours":[
            {{"path":"a%20b.dtd","version":"1","state":{{"Read":"{EMPTY}"}},"modified":{{"seconds":7,"nanoseconds":0}}}},
            {{"path":"c","version":null,"state":"Absent","modified":null}},
            {{"path":"d","version":null,"state":{{"Unreadable":"why"}},"modified":null}}]}}"#
        );
        let archive = FileDependency { path: "/a.zip".into(), fingerprint: Fingerprint::at("/".as_ref()) };
        let bytes = format_2(Some(&json), std::slice::from_ref(&archive), &[("odd", "a.xml")]);

        let digest = Digest::of(&blake3::hash(b""));
        let file = |path: &str, state| SourceDependency { path: path.into(), version: None, state, modified: None };
        let (version, modified) = (Some("1".into()), Some(Timestamp { seconds: 7, nanoseconds: 0 }));
        let in_row = vec![
            Dependency::Local(archive),
            Dependency::InSource(SourceDependency {
                version,
                modified,
                ..file("a b.dtd", DependencyState::Read(digest))
            }),
            Dependency::InSource(file("c", DependencyState::Absent)),
            Dependency::InSource(file("d", DependencyState::Unreadable("why".into()))),
        ];
        let expected = Provenance {
            version: Some("{v}".into()),
            processed: Some(ProcessedInput { digest, media_type: "text/xml".into() }),
            dependencies: Dependencies { in_row, groups: Vec::new() },
            diagnostics: vec![Diagnostic::warning("odd").with_example("a.xml")],
            ..Provenance::default()
        };
        assert_eq!(Provenance::decode(&bytes, Vec::new()).unwrap(), expected);
        assert_eq!(Provenance::decode(&expected.encode(Vec::new()).unwrap(), Vec::new()).unwrap(), expected);
    }
}
