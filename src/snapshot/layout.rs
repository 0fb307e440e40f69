//! The paths that members get in the mounted tree.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::path::{INFO, NAME_MAX, directories_above, join, split, top_of};
use crate::resolve::{Names, with_suffix};
use crate::uri::Layout;

/// Gives a distinct path to each of the names that a source lists.
pub struct PathAssigner {
    layout: Layout,
    /// The digits of the numbers that `layout=ordered` puts in front.
    width: usize,
    /// What takes the place of each name's extension.
    extension: Option<String>,
    paths: Names,
    renames: bool,
}

impl PathAssigner {
    pub fn new(layout: Layout, count: u64) -> Self {
        Self { layout, width: count.to_string().len().max(2), extension: None, paths: Names::default(), renames: false }
    }

    pub fn with_extension(self, extension: Option<&str>) -> Self {
        Self { extension: extension.map(str::to_owned), ..self }
    }

    pub fn push(&mut self, name: &[u8]) {
        let (number, width) = (self.paths.len() + 1, self.width);
        let mut path: Cow<[u8]> = match self.layout {
            Layout::Tree => name.into(),
            Layout::Flat => split(name).1.into(),
            Layout::Ordered => [format!("{number:0width$}-").as_bytes(), split(name).1].concat().into(),
        };
        if let Some(extension) = &self.extension {
            path = Path::new(OsStr::from_bytes(&path)).with_extension(extension).into_os_string().into_vec().into();
        }
        let path = shortened(path);
        self.renames |= *path != *name;
        self.paths.push(&path);
    }

    /// The paths, and whether any differs from the name that it was made from.
    pub fn finish(mut self) -> (Names, bool) {
        self.renames |= move_out_of_info(&mut self.paths);
        self.renames |= settle_clashes(&mut self.paths);
        (self.paths, self.renames)
    }
}

/// Cuts each part of a path that is longer than [`NAME_MAX`].
fn shortened(path: Cow<'_, [u8]>) -> Cow<'_, [u8]> {
    if path.len() <= NAME_MAX {
        return path;
    }
    let parts: Vec<_> = path.split(|&byte| byte == b'/').map(|part| with_suffix(part, "")).collect();
    parts.join(&b'/').into()
}

/// Renames a source directory that is itself called `.collection`. False if there is none.
fn move_out_of_info(paths: &mut Names) -> bool {
    let is_inside = |path: &[u8]| top_of(path) == INFO && path.len() > INFO.len();
    let inside: Vec<usize> = (0..paths.len()).filter(|&position| is_inside(paths.get(position))).collect();
    if inside.is_empty() {
        return false;
    }
    let tops: HashSet<&[u8]> = paths.iter().map(top_of).filter(|top| top.starts_with(INFO)).collect();
    let free = (2u64..).map(|number| with_suffix(INFO, &format!("~{number}"))).find(|top| !tops.contains(&top[..]));
    let free = free.unwrap_or_default();
    for position in inside {
        paths.set(position, &[&free, &paths.get(position)[INFO.len()..]].concat());
    }
    true
}

/// The paths that are in use. A file is recorded by its position and not by its path, as there may be millions.
struct TakenPaths {
    directories: HashSet<Vec<u8>>,
    files: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl TakenPaths {
    fn has(&self, paths: &Names, path: &[u8]) -> bool {
        let is_file = self.files.find(self.hasher.hash_one(path), |&other| paths.get(other as usize) == path).is_some();
        is_file || self.directories.contains(path)
    }

    fn add(&mut self, paths: &Names, position: usize) {
        let hash = |position: &u32| self.hasher.hash_one(paths.get(*position as usize));
        self.files.insert_unique(hash(&(position as u32)), position as u32, hash);
    }
}

/// Numbers the files whose paths clash, and says whether any did. Directories keep their names, and so does the first
/// file to want one. The others are numbered afterwards, so that a file really called `a~2.xml` keeps its name.
fn settle_clashes(paths: &mut Names) -> bool {
    let (directories, files) = (HashSet::from([INFO.into()]), HashTable::with_capacity(paths.len()));
    let mut taken = TakenPaths { directories, files, hasher: DefaultHashBuilder::default() };
    for path in paths.iter() {
        for directory in directories_above(path) {
            if taken.directories.contains(directory) {
                break;
            }
            taken.directories.insert(directory.into());
        }
    }
    let mut losers = Vec::new();
    for position in 0..paths.len() {
        if taken.has(paths, paths.get(position)) { losers.push(position) } else { taken.add(paths, position) }
    }
    // The next number to try, for the first numbered path of each count of digits. Long names that
    // differ only in what is cut to make room for the number share a counter, or each would try
    // all the numbers of the others.
    let mut next = HashMap::<Vec<u8>, u64>::new();
    for &position in &losers {
        let (directory, name) = split(paths.get(position));
        let numbered = |number: u64| join(directory, &with_suffix(name, &format!("~{number}")));
        let free = (1..=u64::MAX.ilog10()).find_map(|digits| {
            let (first, end) = (10u64.pow(digits - 1).max(2), 10u64.pow(digits));
            let next = next.entry(numbered(first)).or_insert(first);
            (*next..end).inspect(|number| *next = number + 1).map(numbered).find(|path| !taken.has(paths, path))
        });
        paths.set(position, &free.unwrap_or_default());
        taken.add(paths, position);
    }
    !losers.is_empty()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn paths(names: &[impl AsRef<str>], layout: Layout) -> Vec<String> {
        let mut assigner = PathAssigner::new(layout, names.len() as u64);
        names.iter().for_each(|name| assigner.push(name.as_ref().as_bytes()));
        assigner.finish().0.iter().map(|path| String::from_utf8(path.to_vec()).unwrap()).collect()
    }

    #[test]
    fn clashes_are_numbered() {
        let names = ["x/a.xml", "y/a.xml", "a~2.xml", "a.xml", ".collection"];
        assert_eq!(paths(&names, Layout::Flat), ["a.xml", "a~3.xml", "a~2.xml", "a~4.xml", ".collection~2"]);
        assert_eq!(paths(&names[..2], Layout::Ordered), ["01-a.xml", "02-a.xml"]);
        assert_eq!(paths(&["a", "a/b", ".collection/id"], Layout::Tree), ["a~2", "a/b", ".collection~2/id"]);
    }

    #[test]
    fn long_names_that_are_cut_alike_share_their_numbers() {
        let long = |number| format!("{}{number:05}.xml", "n".repeat(246));
        let names: Vec<String> = (0..20_000).flat_map(|number| [long(number), long(number)]).collect();
        let paths = paths(&names, Layout::Flat);
        assert_eq!(paths.iter().collect::<HashSet<_>>().len(), names.len());
        assert!(paths[1].ends_with("n000~2.xml") && paths[3].ends_with("n000~3.xml"), "{}", paths[3]);
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(512))]

        #[test]
        fn no_member_hides_another(
            names in prop::collection::vec(r"((a|a~2|\.collection|é{130})/){0,2}(a|a~2|a\.x|\.collection(~2)?|é{130}\.x)", 0..12),
            layout in prop::sample::select(&[Layout::Tree, Layout::Flat, Layout::Ordered]),
        ) {
            let paths = paths(&names, layout);
            prop_assert_eq!(paths.iter().collect::<HashSet<_>>().len(), names.len());
            for path in &paths {
                prop_assert!(top_of(path.as_bytes()) != INFO && path.split('/').all(|part| part.len() <= NAME_MAX));
                let as_directory = format!("{path}/");
                prop_assert!(!paths.iter().any(|other| other.starts_with(&as_directory)));
            }
        }
    }
}
