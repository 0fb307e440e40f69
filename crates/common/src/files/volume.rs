//! Which file system a file is on, and how far its times and its events can be believed.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

/// What a type of file system offers.
#[derive(Clone, Copy, PartialEq)]
enum VolumeClass {
    /// Only this kernel changes it, and every change moves the ctime.
    Local,
    /// Only this kernel changes it, but its ctime is a copy of another time, or part of an image.
    LocalWithoutCtime,
    /// Others change it too, and every change moves the ctime.
    Shared,
    /// Neither its ctime nor its events can be relied on.
    Unreliable,
}

/// The known types of file system, by `statfs` number. Any other is `Unreliable`.
const TYPES: [(u32, &str, VolumeClass); 41] = [
    (0xef53, "ext4", VolumeClass::Local),
    (0x5846_5342, "XFS", VolumeClass::Local),
    (0x9123_683e, "btrfs", VolumeClass::Local),
    (0x0102_1994, "tmpfs", VolumeClass::Local),
    (0x8584_58f6, "ramfs", VolumeClass::Local),
    (0x794c_7630, "overlayfs", VolumeClass::Local),
    (0x2fc1_2fc1, "ZFS", VolumeClass::Local),
    (0xf2f5_2010, "F2FS", VolumeClass::Local),
    (0xca45_1a4e, "bcachefs", VolumeClass::Local),
    (0x3153_464a, "JFS", VolumeClass::Local),
    (0x5265_4973, "ReiserFS", VolumeClass::Local),
    (0x3434, "NILFS", VolumeClass::Local),
    (0x2405_1905, "UBIFS", VolumeClass::Local),
    (0xf15f, "eCryptfs", VolumeClass::Local),
    (0x4d44, "FAT", VolumeClass::LocalWithoutCtime),
    (0x2011_bab0, "exFAT", VolumeClass::LocalWithoutCtime),
    (0x7366_746e, "NTFS", VolumeClass::LocalWithoutCtime),
    (0x5346_544e, "NTFS", VolumeClass::LocalWithoutCtime),
    (0x482b, "HFS+", VolumeClass::LocalWithoutCtime),
    (0x7371_7368, "squashfs", VolumeClass::LocalWithoutCtime),
    (0xe0f5_e1e2, "EROFS", VolumeClass::LocalWithoutCtime),
    (0x28cd_3d45, "cramfs", VolumeClass::LocalWithoutCtime),
    (0x9660, "ISO 9660", VolumeClass::LocalWithoutCtime),
    (0x1501_3346, "UDF", VolumeClass::LocalWithoutCtime),
    (0x6969, "NFS", VolumeClass::Shared),
    (0x00c3_6400, "Ceph", VolumeClass::Shared),
    (0x0bd0_0bd0, "Lustre", VolumeClass::Shared),
    (0x4750_4653, "GPFS", VolumeClass::Shared),
    (0x0116_1970, "GFS2", VolumeClass::Shared),
    (0x7461_636f, "OCFS2", VolumeClass::Shared),
    (0x1983_0326, "BeeGFS", VolumeClass::Shared),
    (0x517b, "SMB", VolumeClass::Unreliable),
    (0xff53_4d42, "CIFS", VolumeClass::Unreliable),
    (0xfe53_4d42, "SMB", VolumeClass::Unreliable),
    // virtiofs and vmhgfs-fuse give this number too.
    (0x6573_5546, "FUSE", VolumeClass::Unreliable),
    (0x0102_1997, "9P", VolumeClass::Unreliable),
    (0x5346_414f, "AFS", VolumeClass::Unreliable),
    (0x6b41_4653, "AFS", VolumeClass::Unreliable),
    (0x786f_4256, "vboxsf", VolumeClass::Unreliable),
    (0xbacb_acbc, "vmhgfs", VolumeClass::Unreliable),
    (0x7c7c_6673, "prl_fs", VolumeClass::Unreliable),
];

/// One file system.
#[derive(Clone, Copy)]
pub struct Volume {
    /// The `statfs` number of the file system's type.
    pub kind: u32,
    /// The id that the file system gives itself. Most take it from their UUID, so it outlasts a reboot.
    pub id: u64,
    name: &'static str,
    class: VolumeClass,
}

impl Volume {
    /// The file system that `path` leads to.
    pub fn at(path: &Path) -> Option<Self> {
        // Both calls are needed: only `statfs` gives the type, and only `statvfs` gives the id as a number.
        let (kind, id) = (rustix::fs::statfs(path).ok()?.f_type as u32, rustix::fs::statvfs(path).ok()?.f_fsid);
        Some(Self::new(kind, id))
    }

    /// [`Volume::at`] for a path that was just found on `device`, cheap enough to call for every file.
    pub fn of(path: &Path, device: u64) -> Self {
        thread_local!(static LAST: Cell<Option<(u64, Volume, Instant)>> = const { Cell::new(None) });
        let asked = Instant::now();
        if let Some((_, volume, _)) = LAST.get().filter(|&(known, _, until)| known == device && asked < until) {
            return volume;
        }
        let Some(volume) = Self::at(path) else { return Self::new(0, 0) };
        // The next file system to be mounted may get the same device number, so the answer is kept only briefly: a
        // hundred times as long as the question took, and a second at most.
        LAST.set(Some((device, volume, Instant::now() + (asked.elapsed() * 100).min(Duration::from_secs(1)))));
        volume
    }

    fn new(kind: u32, id: u64) -> Self {
        let known = TYPES.iter().find(|(number, ..)| *number == kind);
        let (_, name, class) = *known.unwrap_or(&(0, "a file system of unknown type", VolumeClass::Unreliable));
        Self { kind, id, name, class }
    }

    /// Whether every change to a file moves its ctime.
    pub fn has_true_ctime(self) -> bool {
        matches!(self.class, VolumeClass::Local | VolumeClass::Shared)
    }

    /// The name of the file system's type, if its files can change with no inotify event.
    pub fn silent(self) -> Option<&'static str> {
        matches!(self.class, VolumeClass::Shared | VolumeClass::Unreliable).then_some(self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_folders_and_unknown_types_are_polled_and_distrusted() {
        let verdict = |kind| (Volume::new(kind, 0).silent(), Volume::new(kind, 0).has_true_ctime());
        assert_eq!(verdict(0x786f_4256), (Some("vboxsf"), false));
        assert_eq!(verdict(0xbacb_acbc), (Some("vmhgfs"), false));
        assert_eq!(verdict(0x1234_5678), (Some("a file system of unknown type"), false));
        assert_eq!(verdict(libc::NFS_SUPER_MAGIC as u32), (Some("NFS"), true));
        assert_eq!(verdict(libc::MSDOS_SUPER_MAGIC as u32), (None, false));
        assert_eq!(verdict(libc::EXT4_SUPER_MAGIC as u32), (None, true));
    }
}
