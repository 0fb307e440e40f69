//! The real binary on real mounts.

#![allow(clippy::unwrap_used)]

mod catalog;
mod commands;
mod configured;
mod conformance;
mod costs;
mod crash;
mod damage;
mod export;
mod freshness;
mod identity;
mod library;
mod lifecycle;
mod live;
mod manual;
mod mtime;
mod naming;
mod one_store;
mod passing;
mod race;
mod run;
mod service;
mod sharing;
mod sharing_cache;
mod sharing_faults;
mod sharing_upkeep;
mod shortfalls;
mod snapshots;
mod store;
mod supervised;
#[path = "../support/mod.rs"]
mod support;
mod take_in;
mod tree;
mod trust;
mod unmounted;
mod upgrade;
mod waiting;
mod without_fuse;

use support::Sandbox;

impl Sandbox {
    fn daemon(&self) -> i32 {
        self.status()["pid"].as_i64().unwrap() as i32
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.status()["log"].as_str().unwrap()).unwrap()
    }

    /// The bytes that the daemon has read so far, from any file.
    fn bytes_read(&self) -> u64 {
        let counters = std::fs::read_to_string(format!("/proc/{}/io", self.daemon())).unwrap();
        counters.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
    }
}

/// Bytes that are the same for one seed, and do not compress or repeat.
fn noise(seed: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}
