//! Tests of each step that makes a row, on real files and a store in memory.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io::Cursor;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::{FileDependency, Timestamp};
use collectionfs_common::uri::file_uri;
use collectionfs_store::{Batch, Object, Store};
use parking_lot::Mutex;

use super::context::{RowRequest, ScanContext, Trust};
use super::dependencies::DependencyStatus;
use super::fetched_member::access_of;
use super::local_member::reuse_if_unchanged;
use super::reader::ReadFailure;
use super::row_maker::{make_row, row_after_failure};
use super::source_files::MemberFiles;
use super::{Capture, Progress};
use crate::resolve::{Body, Entry, Environment, FileTree, Name, Origin, Session, Source};
use crate::snapshot::{Dependencies, Dependency, Locator, Retry, Row};
use crate::uri::CollectionUri;

/// A directory, and the settings with which it is scanned.
struct Fixture {
    directory: tempfile::TempDir,
    options: &'static str,
    environment: Environment,
    trust: Trust,
    batch: Batch,
}

impl Fixture {
    fn new(options: &'static str) -> Self {
        let (directory, batch) = (tempfile::tempdir_in("/tmp").unwrap(), Store::in_memory().batch(0));
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        Self { directory, options, environment: Environment::default(), trust: Trust::All, batch }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
        self.chmod(name, 0o644);
    }

    fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    fn entry(&self, name: &str) -> Entry {
        let url = url::Url::from_file_path(self.path(name)).unwrap();
        Session::default().entry_at(&url, &self.environment)
    }

    /// Runs `work` as one scan.
    fn scan<T>(&self, work: impl FnOnce(&ScanContext) -> T) -> T {
        let uri =
            &CollectionUri::parse(&format!("{}?{}", file_uri(self.directory.path()), self.options), None).unwrap();
        let (environment, session, progress) = (&self.environment, &Session::default(), &Progress::default());
        let (batch, trust) = (&self.batch, self.trust);
        let capture = Capture { uri, environment, session, batch, is_dry_run: false, pool: None, progress, trust };
        let result = capture.with_context(None, true, trust, |context| Ok(work(context))).unwrap();
        batch.flush().unwrap();
        result
    }

    fn row(&self, entry: &Entry, previous: Option<&Row>) -> Row {
        self.scan(|context| make_row(context, &request(entry, previous)).unwrap().unwrap().into_owned())
    }

    /// The row of the file `a`, as if it had been made from 100 files named `0` to `99`, which need groups.
    fn row_with_dependencies(&self, before_fingerprints: impl Fn()) -> Row {
        self.write("a", "text");
        (0..100).for_each(|n| self.write(&n.to_string(), ""));
        before_fingerprints();
        let files = (0..100).map(|n| Dependency::Local(FileDependency::take(self.path(&n.to_string()))));
        let mut row = self.row(&self.entry("a"), None);
        row.provenance.dependencies = self.scan(|_| Dependencies::store(&Vec::from_iter(files), &self.batch).unwrap());
        assert!(row.provenance.dependencies.in_row.is_empty());
        row
    }

    fn reused(&self, row: &Row) -> Option<Row> {
        self.scan(|context| reuse_if_unchanged(context, row, &self.path("a")).unwrap().map(Cow::into_owned))
    }
}

fn request<'e, 'p>(entry: &'e Entry, previous: Option<&'p Row>) -> RowRequest<'e, 'p> {
    RowRequest { entry, locator: Locator::of(&entry.origin), previous }
}

fn mode(row: &Row) -> u16 {
    row.document().unwrap().access.mode
}

fn has_bytes(row: &Row, text: &str) -> bool {
    *row.document().unwrap().content.whole() == Object::of(text.as_bytes())
}

/// A source that is not local. Each of its files has a text, and a number that is both its version and its time.
#[derive(Default)]
struct Bucket {
    files: Mutex<BTreeMap<Name, (&'static str, i64)>>,
    /// For each request, whether bytes were sent.
    requests: Mutex<Vec<bool>>,
}

struct BucketFile(Arc<Bucket>, Name);

impl Bucket {
    fn put(&self, name: &str, text: &'static str, version: i64) {
        self.files.lock().insert(name.as_bytes().into(), (text, version));
    }

    fn entry(self: &Arc<Self>, name: &str) -> Entry {
        let name = Name::from(name.as_bytes());
        Entry { origin: Origin::Other(Arc::new(BucketFile(self.clone(), name.clone()))), name, is_compressed: false }
    }

    fn take_requests(&self) -> Vec<bool> {
        std::mem::take(&mut self.requests.lock())
    }
}

impl FileTree for Bucket {
    fn uri_of(&self, path: &[u8]) -> String {
        format!("bucket:/{}", String::from_utf8_lossy(path))
    }

    fn find(self: Arc<Self>, path: &Name) -> Result<Option<Arc<dyn Source>>> {
        let exists = self.files.lock().contains_key(path);
        Ok(exists.then(|| Arc::new(BucketFile(self, path.clone())) as _))
    }
}

impl Source for BucketFile {
    fn uri(&self) -> Option<&str> {
        None
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let (text, version) = self.0.files.lock()[&self.1];
        let is_sent = has != Some(&version.to_string());
        self.0.requests.lock().push(is_sent);
        let modified = Some(Timestamp { seconds: version, nanoseconds: 0 });
        Ok(is_sent.then(|| Body { modified, ..Body::of_bytes(Box::new(Cursor::new(text)), version.to_string(), true) }))
    }

    fn source_files(&self) -> Result<Option<(Arc<dyn FileTree>, Name)>> {
        Ok(Some((self.0.clone(), self.1.clone())))
    }
}

#[test]
fn a_local_row_is_reused_until_its_file_or_a_dependency_changes() {
    let fixture = Fixture::new("");
    for changed in ["a", "57"] {
        let row = fixture.row_with_dependencies(|| {});
        assert_eq!(fixture.reused(&row).as_ref(), Some(&row));
        fixture.write(changed, "other");
        assert_eq!(fixture.reused(&row), None);
    }
}

#[test]
fn a_row_whose_dependencies_are_lost_is_not_reused() {
    let fixture = Fixture::new("");
    let mut row = fixture.row_with_dependencies(|| {});
    row.provenance.dependencies.groups.push(Object::of(b"lost"));
    assert_eq!(fixture.reused(&row), None);
}

#[test]
fn a_scan_checks_shared_dependencies_only_once() {
    let fixture = Fixture::new("");
    let dependencies = fixture.row_with_dependencies(|| {}).provenance.dependencies;
    let is_stale = |context: &ScanContext| context.dependencies.check(&dependencies).unwrap().is_stale;
    fixture.scan(|context| {
        assert!(!is_stale(context));
        fixture.write("57", "other");
        assert!(!is_stale(context));
    });
    assert!(fixture.scan(is_stale));
}

#[test]
fn trust_decides_which_fingerprints_are_believed() {
    let mut fixture = Fixture::new("");
    let mut row = fixture.row_with_dependencies(|| {});
    row.provenance.fingerprint = None;
    for (trust, expected) in [(Trust::Nothing, [false; 2]), (Trust::Strong, [true, false]), (Trust::All, [true; 2])] {
        fixture.trust = trust;
        let statuses = [false, true].map(|weak| DependencyStatus { has_weak_fingerprint: weak, ..Default::default() });
        assert_eq!(fixture.scan(|context| statuses.map(|status| context.trusts(&row, status))), expected);
    }
}

#[test]
fn one_private_or_lost_dependency_in_a_group_makes_a_member_private() {
    let mut fixture = Fixture::new("");
    fixture.environment.shared = true;
    let private = fixture.row_with_dependencies(|| fixture.chmod("57", 0o600));
    assert_eq!(mode(&fixture.reused(&private).unwrap()), 0o400);

    let mut public = fixture.row_with_dependencies(|| {});
    assert_eq!(mode(&fixture.reused(&public).unwrap()), 0o444);
    let unchecked = |row: &Row| mode(&fixture.scan(|context| context.take_unchecked(row.clone()).unwrap()));
    fixture.chmod("57", 0o600);
    assert_eq!(unchecked(&public), 0o400);
    fixture.chmod("57", 0o644);
    assert_eq!(unchecked(&public), 0o444);
    public.provenance.dependencies.groups.push(Object::of(b"lost"));
    assert_eq!(unchecked(&public), 0o400);
}

#[test]
fn each_failure_to_read_has_its_own_consequence() {
    let fixture = Fixture::new("");
    fixture.write("a", "text");
    let entry = fixture.entry("a");
    let previous = fixture.row(&entry, None);
    let after = |failure, previous| fixture.scan(|it| row_after_failure(it, &request(&entry, previous), failure));
    let retry = |failure| after(failure, None).unwrap().unwrap().outcome.unwrap_err().retry;

    assert!(after(ReadFailure::Fatal(Error::other("the disk is full")), None).is_err());
    assert_eq!(after(std::io::Error::from_raw_os_error(libc::ENOENT).into(), None).unwrap(), None);
    assert_eq!(retry(std::io::Error::from_raw_os_error(libc::EACCES).into()), Retry::OnScan);
    assert_eq!(retry(ReadFailure::KeptChanging), Retry::Soon);
    let kept = after(ReadFailure::KeptChanging, Some(&previous)).unwrap().unwrap();
    assert_eq!((&kept.outcome, kept.provenance.fingerprint), (&previous.outcome, None));
}

#[test]
fn processing_transforms_a_member_or_drops_it_until_it_changes() {
    let fixture = Fixture::new("unparsed=yes");
    fixture.write("a", "\u{feff}text");
    assert!(has_bytes(&fixture.row(&fixture.entry("a"), None), "text"));
    fs::write(fixture.path("a"), b"text \xff").unwrap();
    let refused = fixture.row(&fixture.entry("a"), None);
    assert_eq!(refused.outcome.as_ref().unwrap_err().retry, Retry::OnChange);
    assert_eq!(fixture.reused(&refused), Some(refused));
}

#[test]
fn a_member_is_fetched_only_if_its_version_has_changed() {
    let (fixture, bucket) = (Fixture::new(""), Arc::<Bucket>::default());
    bucket.put("a", "one", 1);
    let first = fixture.row(&bucket.entry("a"), None);
    assert_eq!(fixture.row(&bucket.entry("a"), Some(&first)), first);
    bucket.put("a", "two", 2);
    assert!(has_bytes(&fixture.row(&bucket.entry("a"), Some(&first)), "two"));
    assert_eq!(bucket.take_requests(), [true, false, true]);
}

#[test]
fn new_versions_with_the_same_bytes_renew_a_row_without_processing_it() {
    let (fixture, bucket) = (Fixture::new("unparsed=yes"), Arc::<Bucket>::default());
    let (entry, names) = (bucket.entry("a"), Vec::from_iter((0..100).map(|n| n.to_string())));
    let dependencies_now = || {
        fixture.scan(|context| {
            let member = BucketFile(bucket.clone(), entry.name.clone());
            let files = MemberFiles::of(&member, &context.source_files, 100).unwrap().unwrap();
            let all = names.iter().map(|name| Dependency::InSource(files.dependency(name.as_bytes(), None).unwrap()));
            Dependencies::store(&Vec::from_iter(all), &fixture.batch).unwrap()
        })
    };
    bucket.put("a", "\u{feff}text", 1);
    names.iter().for_each(|name| bucket.put(name, "module", 1));
    // Processing would find no dependencies, so a row that still has some was not processed again.
    let mut first = fixture.row(&entry, None);
    first.provenance.dependencies = dependencies_now();

    bucket.take_requests();
    fixture.scan(|context| {
        (0..3).for_each(|_| assert_eq!(*make_row(context, &request(&entry, Some(&first))).unwrap().unwrap(), first));
    });
    assert_eq!(bucket.take_requests(), [false; 100 + 3]);

    bucket.put("a", "\u{feff}text", 2);
    bucket.put("57", "module", 3);
    let second = fixture.row(&entry, Some(&first));
    assert_eq!(second.provenance.dependencies, dependencies_now());
    assert_eq!((second.provenance.version.as_deref(), second.document().unwrap().modified.seconds), (Some("2"), 3));

    bucket.put("57", "edited", 4);
    assert!(fixture.row(&entry, Some(&second)).provenance.dependencies.is_empty());
}

#[test]
fn a_fetched_member_has_the_read_bits_of_its_container_or_of_its_source() {
    let fixture = Fixture::new("");
    fixture.write("a.zip", "");
    fixture.chmod("a.zip", 0o751);
    let archive = fs::metadata(fixture.path("a.zip")).unwrap();
    let mode = |public, executable, container, is_shared_mount| {
        let body = Body { executable, ..Body::of_bytes(Box::new(std::io::empty()), String::new(), public) };
        access_of(&body, container, is_shared_mount).mode
    };
    assert_eq!([mode(true, false, Some(&archive), true), mode(true, true, Some(&archive), true)], [0o440, 0o550]);
    assert_eq!([mode(true, false, None, true), mode(false, false, None, true)], [0o444, 0o400]);
    assert_eq!(mode(false, false, None, false), 0o444);
}
