//! The least that a FUSE file system can do, so that the benchmark can show how fast the kernel lets one be.
//!
//! `minimal_fuse DIRECTORY MOUNTPOINT` reads the directory into memory, mounts it, prints a line, and serves it until
//! it is unmounted. It decodes nothing and checks nothing. It has the same kernel caches on as collectionfs, and puts
//! each small file in the page cache as soon as that is listed, as if it knew that all would be read.

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Generation, INodeNo, InitFlags, KernelConfig, LockOwner, MountOption,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEntry, ReplyOpen, Request,
};

const CACHED_FOR: Duration = Duration::from_secs(3600);
const MAX_SMALL_FILE: usize = 256 << 10;

enum Node {
    File(Vec<u8>),
    /// Each entry's name and inode number.
    Directory(Vec<(OsString, u64)>),
}

/// Adds what is at `path`, and gives its inode number, which is its index in `nodes` plus one.
fn load(path: &Path, nodes: &mut Vec<Node>) -> io::Result<u64> {
    let index = nodes.len();
    if path.is_dir() {
        nodes.push(Node::Directory(Vec::new()));
        let entries =
            fs::read_dir(path)?.map(|entry| entry.and_then(|it| Ok((it.file_name(), load(&it.path(), nodes)?))));
        nodes[index] = Node::Directory(entries.collect::<io::Result<_>>()?);
    } else {
        nodes.push(Node::File(fs::read(path)?));
    }
    Ok(index as u64 + 1)
}

struct Memory {
    nodes: &'static [Node],
    /// Takes the inodes of each listing to the thread that fills the page cache.
    listed: Sender<Vec<u64>>,
}

impl Memory {
    fn entries(&self, inode: INodeNo) -> &[(OsString, u64)] {
        if let Node::Directory(entries) = &self.nodes[inode.0 as usize - 1] { entries } else { &[] }
    }

    fn attributes(&self, inode: u64) -> FileAttr {
        let (kind, size) = match &self.nodes[inode as usize - 1] {
            Node::File(bytes) => (FileType::RegularFile, bytes.len() as u64),
            Node::Directory(_) => (FileType::Directory, 0),
        };
        FileAttr {
            ino: INodeNo(inode),
            size,
            blocks: size.div_ceil(512),
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm: 0o555,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

impl fuser::Filesystem for Memory {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted =
            InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        let _ = config.set_max_background(64);
        config.add_capabilities(wanted).map_err(|lacking| io::Error::other(format!("the kernel lacks {lacking:?}")))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.entries(parent).iter().find(|(own, _)| own == name) {
            Some((_, inode)) => reply.entry(&CACHED_FOR, &self.attributes(*inode), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&CACHED_FOR, &self.attributes(inode.0));
    }

    // After `ENOSYS` the kernel opens files and directories without asking.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn readdirplus(&self, _: &Request, directory: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        let entries = self.entries(directory).iter().skip(offset as usize).zip(offset + 1..);
        let added = entries.take_while(|((name, inode), next)| {
            !reply.add(INodeNo(*inode), *next, name, &CACHED_FOR, &self.attributes(*inode), Generation(0))
        });
        let inodes = added.map(|((_, inode), _)| *inode).collect();
        reply.ok();
        let _ = self.listed.send(inodes);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let Node::File(bytes) = &self.nodes[inode.0 as usize - 1] else { return reply.error(Errno::EISDIR) };
        let rest = bytes.get(offset as usize..).unwrap_or_default();
        reply.data(&rest[..rest.len().min(size as usize)]);
    }
}

fn main() -> io::Result<()> {
    let [directory, mountpoint] = &Vec::from_iter(std::env::args_os().skip(1).map(PathBuf::from))[..] else {
        return Err(io::Error::other("usage: minimal_fuse DIRECTORY MOUNTPOINT"));
    };
    let mut nodes = Vec::new();
    load(directory, &mut nodes)?;
    let (nodes, (listed, listings)) = (&*nodes.leak(), channel());
    let mut config = fuser::Config::default();
    config.mount_options = vec![MountOption::RO, MountOption::NoAtime];
    config.n_threads = Some(std::thread::available_parallelism()?.get() + 1);
    let session = fuser::Session::new(Memory { nodes, listed }, mountpoint, &config)?;
    let notifier = session.notifier();
    std::thread::spawn(move || {
        for inode in listings.into_iter().flatten() {
            if let Node::File(bytes) = &nodes[inode as usize - 1]
                && bytes.len() <= MAX_SMALL_FILE
            {
                // The kernel may not have taken in the listing yet, and refuses an inode until it has.
                let _ = (0..100).find(|_| {
                    notifier.store(INodeNo(inode), 0, bytes).inspect_err(|_| std::thread::yield_now()).is_ok()
                });
            }
        }
    });
    let serving = session.spawn()?;
    let device = fs::metadata(mountpoint)?.dev();
    let (major, minor) = (libc::major(device), libc::minor(device));
    // Only root may widen the kernel's read-ahead, here as in collectionfs.
    let _ = fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), "4096");
    println!("mounted");
    serving.join()
}
