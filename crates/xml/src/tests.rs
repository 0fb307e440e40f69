//! The module through its interface, with real workers.

mod confinement;
mod dtd_cache;
mod encodings;
mod html;
mod limits;
mod parsing;
mod schematron;
mod schematron_xpath;
mod validation;
mod warnings;
mod writing;
mod xinclude;

use std::fs;
use std::path::PathBuf;

use collectionfs_common::error::Result;
use collectionfs_common::files::{ExcludedPaths, FileDependency};
use collectionfs_common::limits::Limits;
use collectionfs_common::uri::file_uri;
use url::Url;

use super::*;

/// A directory whose subdirectory `d` is the collection.
struct TestSite {
    root: PathBuf,
    limits: Limits,
    _directory: tempfile::TempDir,
}

impl TestSite {
    fn with(files: &[(&str, &str)]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let site =
            Self { root: directory.path().canonicalize().unwrap(), limits: Limits::default(), _directory: directory };
        files.iter().for_each(|(path, text)| site.write(path, text));
        site
    }

    fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        let path = self.root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    fn options(&self, query: &str) -> Processing {
        let base = Url::from_directory_path(&self.root).unwrap();
        let mut options = Processing::default();
        for (keyword, value) in query.split(';').filter_map(|option| option.split_once('=')) {
            match keyword {
                "on-error" => options.checked = true,
                _ => options.set(keyword, value, Some(&base)).unwrap(),
            }
        }
        options
    }

    fn processor(&self, query: &str) -> Processor {
        let excluded_paths = ExcludedPaths { closed: vec![self.root.join("d/store")] };
        let confinement = Confinement {
            allowed: vec![self.root.join("d"), self.root.join("allowed")],
            excluded_paths,
            ..Confinement::default()
        };
        Processor::new(&self.options(query), confinement, &self.limits)
    }

    fn process(&self, processor: &Processor, name: &str, bytes: impl AsRef<[u8]>) -> Result<Outcome> {
        let uri = if name.contains(':') { name.to_owned() } else { file_uri(&self.root.join("d").join(name)) };
        let bytes = bytes.as_ref();
        let (kind, media_type) = classify(processor.options(), None, name.as_bytes(), bytes);
        processor.process(&Input {
            source_files: None,
            uri: Some(&uri),
            place: name,
            name: name.as_bytes(),
            kind,
            media_type: &media_type,
            bytes,
        })
    }

    fn outcome(&self, query: &str, name: &str, bytes: impl AsRef<[u8]>) -> Outcome {
        self.process(&self.processor(query), name, bytes).unwrap()
    }

    /// What is served for `d/a.xml`, without the XML declaration.
    #[track_caller]
    fn served(&self, query: &str, bytes: impl AsRef<[u8]>) -> String {
        served(self.outcome(query, "a.xml", bytes))
    }

    #[track_caller]
    fn accepts(&self, query: &str, bytes: impl AsRef<[u8]>) {
        assert_eq!(self.outcome(query, "a.xml", bytes).result.err(), None);
    }

    #[track_caller]
    fn refuses(&self, query: &str, bytes: impl AsRef<[u8]>, words: &[&str]) {
        assert_refused(self.outcome(query, "a.xml", bytes), words);
    }

    /// The inputs that lie in this directory.
    fn inputs(&self, outcome: &Outcome) -> Vec<String> {
        let ours = outcome.inputs.iter().filter_map(|input| input.path.strip_prefix(&self.root).ok());
        ours.map(|path| path.display().to_string()).collect()
    }
}

#[track_caller]
fn served(outcome: Outcome) -> String {
    let text = String::from_utf8(outcome.result.unwrap().unwrap().bytes).unwrap();
    text.trim_start_matches("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n").trim_end().to_owned()
}

#[track_caller]
fn assert_refused(outcome: Outcome, words: &[&str]) {
    let problem = outcome.result.err().expect("it was accepted").to_string();
    for word in words {
        assert!(problem.contains(word), "no `{word}` in: {problem}");
    }
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}
