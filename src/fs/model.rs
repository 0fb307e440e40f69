//! Random histories, applied both to the file system and to a plain model of what it promises.
//!
//! A stand-in for the kernel caches every name that it is allowed to, so a missing invalidation
//! shows as a disagreement.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use collectionfs_store::Store;
use parking_lot::Mutex;
use proptest::prelude::*;

use super::kernel::{Attributes, Caller, Kernel, Type};
use super::listing;
use super::node::ROOT;
use super::tree::{Filesystem, NameIn};
use crate::collection::{Collection, LOG_WARNING, Registry};
use crate::config::Config;
use crate::snapshot::{Snapshot, next_serial};

/// The model of a snapshot: each path with its text.
type Texts = BTreeMap<String, String>;

const CALLER: Caller = Caller { uid: 0, gid: 0, pid: 0 };

#[derive(Clone, Debug)]
enum Step {
    Write(String, String),
    Remove(String),
    Rename(String, String),
    Refresh,
    OpenFile(String),
    OpenDirectory(String),
    Hold,
    CloseAll,
    Pin(u8),
    Unpin(u8),
    CollectGarbage,
    DropCaches,
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    // So few names that a path is often a file at one time and a directory at another.
    let path = || "[ab](/[ab]){0,2}";
    prop_oneof![
        8 => (path(), "[xy]{0,2}").prop_map(|(path, text)| Step::Write(path, text)),
        2 => path().prop_map(Step::Remove),
        2 => (path(), path()).prop_map(|(from, to)| Step::Rename(from, to)),
        5 => Just(Step::Refresh),
        3 => path().prop_map(Step::OpenFile),
        2 => "[ab]?".prop_map(Step::OpenDirectory),
        2 => (0..2u8).prop_map(Step::Pin),
        1 => (0..2u8).prop_map(Step::Unpin),
        3 => Just(Step::CollectGarbage),
        4 => prop::sample::select(vec![Step::Hold, Step::CloseAll, Step::DropCaches, Step::Restart]),
    ]
}

/// Each cached name holds one reference to its inode.
#[derive(Default)]
struct Dentries {
    names: HashMap<NameIn, Option<Attributes>>,
    dropped: Vec<u64>,
}

impl Kernel for Arc<Mutex<Dentries>> {
    fn forget_name(&self, parent: u64, name: &[u8]) {
        let mut dentries = self.lock();
        let mut gone = vec![(parent, name.to_vec())];
        while let Some(name) = gone.pop() {
            if let Some(Some(Attributes { inode, .. })) = dentries.names.remove(&name) {
                dentries.dropped.push(inode);
                gone.extend(dentries.names.keys().filter(|(parent, _)| *parent == inode).cloned());
            }
        }
    }

    fn forget_attributes(&self, _: u64) {}

    fn forget_listing(&self, _: u64) {}

    fn offer(&self, _: u64, _: u64, _: &[u8]) {}

    fn knows(&self, inode: u64) -> bool {
        self.lock().names.values().flatten().any(|attributes| attributes.inode == inode)
    }
}

struct Simulation {
    filesystem: Arc<Filesystem>,
    collection: Arc<Collection>,
    dentries: Arc<Mutex<Dentries>>,
}

impl Simulation {
    fn new(top: &Path, stable: bool) -> Self {
        let mut config = Config::default();
        config.limits.min_free = 0;
        let environment = crate::collection::environment(&config, Default::default(), false);
        let registry = Registry::new(Store::open(&top.join("store")).unwrap(), "", config, environment).unwrap();
        let collection =
            registry.select(Some(&format!("{}/source?recurse=yes;stable={stable}", top.display()))).unwrap();
        collection.open().unwrap();
        let (filesystem, dentries) =
            (Filesystem::new(registry, Some(collection.clone())), Arc::<Mutex<Dentries>>::default());
        filesystem.attach(Box::new(dentries.clone()));
        Self { filesystem, collection, dentries }
    }

    fn child(&self, parent: u64, name: &str) -> Option<Attributes> {
        // Held throughout, as the kernel holds the directory's lock.
        let (mut dentries, key) = (self.dentries.lock(), (parent, name.as_bytes().to_vec()));
        if let Some(cached) = dentries.names.get(&key) {
            return *cached;
        }
        let found = self.filesystem.lookup(parent, name.as_bytes(), CALLER).ok()?;
        match found.lasting {
            true => _ = dentries.names.insert(key, found.attributes),
            false => dentries.dropped.extend(found.attributes.map(|attributes| attributes.inode)),
        }
        found.attributes
    }

    fn walk(&self, path: &str) -> Option<Attributes> {
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(self.filesystem.attributes(ROOT).unwrap(), |parent, name| self.child(parent.inode, name))
    }

    fn read(&self, inode: u64) -> String {
        self.filesystem.read(inode, 0, 4096).unwrap().iter().map(|piece| str::from_utf8(piece).unwrap()).collect()
    }

    /// As `readdirplus` does, it caches the names that come with attributes.
    fn list(&self, directory: u64, handle: u64) -> Vec<String> {
        let (mut names, mut dentries) = (Vec::new(), self.dentries.lock());
        let accept = |entry: listing::ListedEntry| {
            names.push(String::from_utf8(entry.name.to_vec()).unwrap());
            let replaced = match entry.attributes {
                Some(attributes) => dentries
                    .names
                    .insert((directory, entry.name.to_vec()), Some(attributes))
                    .flatten()
                    .map(|old| old.inode),
                None => Some(entry.inode),
            };
            dentries.dropped.extend(replaced);
            true
        };
        self.filesystem.list(&self.filesystem.opened_listing(handle).unwrap(), 2, true, accept).unwrap();
        names
    }

    /// Everything below a directory, with the inode of each file.
    fn tree(&self, directory: u64, prefix: &str, found: &mut BTreeMap<String, (u64, String)>) {
        let handle = self.filesystem.open_directory(directory, next_serial(), CALLER).unwrap().handle;
        // Looked up before the listing can mend the cache.
        let cached: Vec<_> =
            ["a", "b"].into_iter().filter_map(|name| Some((name, self.child(directory, name)?))).collect();
        assert_eq!(self.list(directory, handle), cached.iter().map(|(name, _)| *name).collect::<Vec<_>>());
        self.filesystem.close_directory(handle);
        for (name, child) in cached {
            match child.kind {
                Type::File => _ = found.insert(format!("{prefix}{name}"), (child.inode, self.read(child.inode))),
                _ => self.tree(child.inode, &format!("{prefix}{name}/"), found),
            }
        }
    }

    fn assert_shows(&self, path: &str, expected: &Texts) -> BTreeMap<String, (u64, String)> {
        let mut found = BTreeMap::new();
        self.tree(self.walk(path).unwrap().inode, "", &mut found);
        assert_eq!(&found.iter().map(|(path, (_, text))| (path.clone(), text.clone())).collect::<Texts>(), expected);
        assert_eq!(self.read(self.walk(&format!("{path}/.collection/id")).unwrap().inode).trim(), id_of(expected));
        found
    }

    fn send_forgets(&self) {
        let dropped = std::mem::take(&mut self.dentries.lock().dropped);
        dropped.into_iter().for_each(|inode| self.filesystem.forget(inode, 1));
    }
}

fn id_of(files: &Texts) -> String {
    let sums: String =
        files.iter().map(|(path, text)| format!("{}  {path}\n", blake3::hash(text.as_bytes()))).collect();
    blake3::hash(sums.as_bytes()).to_string()
}

fn is_at_or_below(path: &str, top: &str) -> bool {
    Path::new(path).starts_with(top)
}

/// The sources on disk, and the model of them.
struct ModelledSource<'a> {
    directory: &'a Path,
    files: Texts,
    touched: BTreeSet<String>,
}

impl ModelledSource<'_> {
    fn remove(&mut self, path: &str) {
        let _ = fs::remove_file(self.directory.join(path)).or_else(|_| fs::remove_dir_all(self.directory.join(path)));
        self.files.retain(|file, _| !is_at_or_below(file, path));
    }

    fn make_room(&mut self, path: &str) {
        let in_the_way: Vec<_> =
            self.files.keys().filter(|file| is_at_or_below(path, file) && *file != path).cloned().collect();
        in_the_way.iter().for_each(|file| self.remove(file));
        if self.directory.join(path).is_dir() {
            self.remove(path);
        }
        fs::create_dir_all(self.directory.join(path).parent().unwrap()).unwrap();
    }

    fn write(&mut self, path: &str, text: &str) {
        self.make_room(path);
        fs::write(self.directory.join(path), text).unwrap();
        self.files.insert(path.into(), text.into());
        self.touched.insert(path.into());
    }

    fn rename(&mut self, from: &str, to: &str) {
        if is_at_or_below(from, to) || is_at_or_below(to, from) || !self.directory.join(from).exists() {
            return;
        }
        self.make_room(to);
        self.remove(to);
        fs::rename(self.directory.join(from), self.directory.join(to)).unwrap();
        let moved: Vec<_> = self.files.extract_if(.., |file, _| is_at_or_below(file, from)).collect();
        for (file, text) in moved {
            self.touched.insert(file.replacen(from, to, 1));
            self.files.insert(file.replacen(from, to, 1), text);
        }
    }
}

/// What readers have open, with what each must go on seeing.
#[derive(Default)]
struct OpenInodes {
    files: Vec<(u64, String)>,
    directories: Vec<(u64, u64, Vec<String>)>,
    holds: Vec<(Box<dyn std::any::Any>, Texts)>,
}

fn run(stable: bool, steps: Vec<Step>) {
    let top = tempfile::tempdir().unwrap();
    let mut source =
        ModelledSource { directory: &top.path().join("source"), files: Texts::new(), touched: BTreeSet::new() };
    fs::create_dir(source.directory).unwrap();
    let mut mounted = Simulation::new(top.path(), stable);
    let (mut current, mut pins, mut open) = (Texts::new(), BTreeMap::<String, Texts>::new(), OpenInodes::default());
    let mut inodes = BTreeMap::new();

    for step in steps {
        let (filesystem, renews) =
            (mounted.filesystem.clone(), !stable || matches!(step, Step::Refresh | Step::Restart));
        let reference = |path: &str| {
            let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
            filesystem.lookup(mounted.walk(parent)?.inode, name.as_bytes(), CALLER).ok()?.attributes
        };
        match step {
            Step::Write(path, text) => source.write(&path, &text),
            Step::Remove(path) => source.remove(&path),
            Step::Rename(from, to) => source.rename(&from, &to),
            Step::Refresh => _ = mounted.collection.begin_refresh(false)().unwrap(),
            Step::OpenFile(path) => {
                open.files.extend(current.get(&path).map(|text| (reference(&path).unwrap().inode, text.clone())))
            }
            Step::OpenDirectory(path) => {
                let below =
                    current.keys().filter_map(|file| Path::new(file).strip_prefix(&path).ok()?.iter().next()?.to_str());
                let names: Vec<String> = below.collect::<BTreeSet<_>>().into_iter().map(str::to_owned).collect();
                if !names.is_empty() {
                    let inode = reference(&path).map_or(ROOT, |found| found.inode);
                    open.directories.push((
                        inode,
                        filesystem.open_directory(inode, next_serial(), CALLER).unwrap().handle,
                        names,
                    ));
                }
            }
            Step::Hold => open.holds.push((
                Box::new(mounted.collection.hold(mounted.collection.open().unwrap(), LOG_WARNING).unwrap()),
                current.clone(),
            )),
            Step::CloseAll => {
                let OpenInodes { files, directories, .. } = std::mem::take(&mut open);
                directories.iter().for_each(|(_, handle, _)| filesystem.close_directory(*handle));
                let inodes = files.iter().map(|file| file.0).chain(directories.iter().map(|directory| directory.0));
                inodes.for_each(|inode| filesystem.forget(inode, 1));
            }
            Step::Pin(number) => {
                let kept = pins.entry(format!("p{number}")).or_insert(current.clone());
                assert_eq!(
                    mounted
                        .collection
                        .pin(&format!("p{number}"), &mounted.collection.open().unwrap(), LOG_WARNING)
                        .is_ok(),
                    *kept == current
                );
            }
            Step::Unpin(number) => {
                assert_eq!(
                    mounted.collection.unpin(&format!("p{number}")).is_ok(),
                    pins.remove(&format!("p{number}")).is_some()
                );
            }
            Step::CollectGarbage => _ = filesystem.registry.collect_garbage().unwrap(),
            Step::DropCaches => {
                ["a", "b", ".collection"].iter().for_each(|name| mounted.dentries.forget_name(ROOT, name.as_bytes()))
            }
            Step::Restart => {
                filesystem.registry.shut_down();
                drop((filesystem, mounted, std::mem::take(&mut open), std::mem::take(&mut inodes)));
                mounted = Simulation::new(top.path(), stable);
            }
        }
        if renews {
            current = source.files.clone();
            inodes.retain(|path, _| !source.touched.contains(path) && current.contains_key(path));
            source.touched.clear();
            await_quiet(&mounted.collection, &id_of(&current));
        }
        mounted.send_forgets();

        for (inode, handle, names) in &open.directories {
            assert_eq!(&mounted.list(*inode, *handle), names, "an open directory keeps its listing");
        }
        open.files
            .iter()
            .for_each(|(inode, text)| assert_eq!(&mounted.read(*inode), text, "an open file keeps its bytes"));
        for (path, (inode, _)) in mounted.assert_shows("", &current) {
            assert_eq!(*inodes.entry(path).or_insert(inode), inode, "an unchanged member keeps its inode");
        }
        let held = open.holds.iter().map(|(_, files)| (id_of(files), files));
        for (label, files) in held.chain(pins.iter().map(|(name, files)| (name.clone(), files))) {
            mounted.assert_shows(&format!(".collection/snapshots/{label}"), files);
        }
        for name in ["p0", "p1"] {
            assert_eq!(mounted.walk(&format!(".collection/snapshots/{name}")).is_some(), pins.contains_key(name));
        }
    }
    mounted.filesystem.registry.shut_down();
}

/// Waits until a live collection has caught up by itself, down to its members' times.
fn await_quiet(collection: &Collection, id: &str) {
    let deadline = Instant::now() + Duration::from_secs(30);
    let is_fresh = |row: crate::Result<crate::snapshot::Row>| {
        row.is_ok_and(|row| {
            row.provenance.fingerprint == collectionfs_common::files::Fingerprint::at(row.locator().path().unwrap())
        })
    };
    let has_caught_up = |snapshot: Arc<Snapshot>| {
        snapshot.id().unwrap().to_string() == id && snapshot.orders().in_order.all().all(is_fresh)
    };
    while !collection.current().is_some_and(has_caught_up) || collection.progress().is_some() {
        assert!(Instant::now() < deadline, "the collection never caught up");
        std::thread::sleep(Duration::from_millis(1));
    }
}

proptest! {
    #![proptest_config(collectionfs_testing::seeded(40))]

    #[test]
    fn a_stable_collection_agrees_with_the_model(steps in prop::collection::vec(step(), 1..60)) {
        run(true, steps);
    }

    #[test]
    fn a_live_collection_agrees_with_the_model(steps in prop::collection::vec(step(), 1..30)) {
        run(false, steps);
    }
}
