//! The start of a daemon that takes over a supervised mount from an earlier one.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;
use collectionfs_store::{Store, failpoint, is_store};

use super::events::Events;
use super::main_thread::{Daemon, Plan, prepare_process};
use super::settings::{JOURNAL, LOCKS, STORE, Settings};
use super::watchdog::Watchdog;
use super::{logging, systemd};
use crate::collection::{ConfigRecord, Inheritance, OldJournal};
use crate::config::Config;
use crate::daemon::channel::{Channel, Message, Succession};
use crate::daemon::control::log_file;
use crate::daemon::serving::Serving;
use crate::daemon::supervised::{CLIENT, KeptDescriptors, SupervisorLink, TAKE_OVER, TRY_TAKE_OVER};
use crate::snapshot::continue_serials;

/// Takes over a mount, or makes the trial run for that, if the program's first two arguments ask for it. Otherwise `None`.
pub fn run(first: &OsStr, second: &Path) -> Option<Result<()>> {
    match first.to_str()? {
        TAKE_OVER => Some(take_over(second)),
        TRY_TAKE_OVER => Some(try_take_over(second)),
        _ => None,
    }
}

/// Checks that this program can read the journal on its standard input, the configuration in that, and the store.
fn try_take_over(store: &Path) -> Result<()> {
    let journal = OldJournal::read(&take_stdin().cannot("read the journal for", store)?.into())?;
    check_store(store, store)?;
    Store::open_read_only(store)?;
    plan_of(&journal, &journal.newest()?).map(drop)
}

/// Serves the mount until it ends. The supervisor is on standard input.
fn take_over(mountpoint: &Path) -> Result<()> {
    systemd::enable();
    prepare_process();
    // A program that is started as `/proc/self/fd/N` would show in `ps` as `N`.
    let _ = rustix::thread::set_name(c"collectionfs");
    let channel = Channel(take_stdin().cannot("take over", mountpoint)?);
    let unsupervised = || Error::usage(format!("{TAKE_OVER} is only for a supervisor to use"));
    let (succession, mut kept) = receive_descriptors(&channel).ok_or_else(unsupervised)?;
    continue_serials(succession.started);
    let (journal, directory) = kept.remove(JOURNAL).zip(kept.remove(STORE)).ok_or_else(unsupervised)?;
    let (journal, anchor) = (OldJournal::read(&journal.into())?, format!("/proc/self/fd/{}", directory.as_raw_fd()));
    let (settings, anchor) = (journal.newest::<Settings>()?, Path::new(&anchor));
    if settings.logs_in_store {
        logging::redirect(anchor.join(log_file(&settings.scope)));
    }
    check_store(anchor, &anchor.read_link().unwrap_or_default())?;
    let (plan, store) = (plan_of(&journal, &settings)?, Store::open(anchor)?);
    for (_, locks) in kept.iter().filter(|(name, _)| name.starts_with(LOCKS)) {
        store.release_gc_locks_of(locks.try_clone().cannot("take over", mountpoint)?.into())?;
    }
    let daemon =
        Daemon::new(plan, Events::new()?, (store.clone(), &settings.scope), mountpoint, settings.excluded_paths())?;
    let (setup, link) = (&daemon.setup, SupervisorLink::new(channel, succession, settings.installed.clone().into()));

    let (new_journal, settings_entry) = settings.begin_journal(setup, &link)?;
    // The entry must outlast this function, since the next daemon needs it if this one fails from here on.
    std::mem::forget(settings_entry);
    let inheritance = Inheritance::restore(journal, &setup.registry, setup.only.as_ref(), &settings.sources())?;
    let clients = link.adopt_clients(&new_journal, &inheritance, &mut kept)?;
    failpoint::reached("taking-over");
    let serving = match Serving::resume(setup.clone(), daemon.events.on_end(), &link, &inheritance, &mut kept) {
        Ok(serving) => serving,
        Err(error) => {
            // Dropping these would remove the clients and the collections from the journal, which the next daemon needs.
            std::mem::forget((clients, inheritance, daemon));
            return Err(error);
        }
    };
    failpoint::reached("taken-over");
    serving.control.logs_in_store.store(settings.logs_in_store, Ordering::Relaxed);
    // Relative paths in the environment refer to the first daemon's directory. That may be in the mount, so it can be
    // entered only now that the mount is served.
    let _ = std::env::set_current_dir(&settings.working_directory);
    collectionfs_xml::remember_working_directory();
    let _ = std::env::set_current_dir("/");
    inheritance.follow_sources();
    clients.into_iter().for_each(|wait| _ = std::thread::Builder::new().name("control".into()).spawn(wait));
    log::info!("took over {}", show_path(mountpoint));
    daemon.announce(&serving, Some(&link));
    link.answer_restart(&mut kept);
    release_leftovers(&link, kept, store);
    daemon.serve_to_the_end(serving, Watchdog::Supervisor(link), || ())
}

fn take_stdin() -> io::Result<OwnedFd> {
    let taken = io::stdin().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    Ok(taken)
}

fn receive_descriptors(channel: &Channel) -> Option<(Succession, KeptDescriptors)> {
    let mut kept = KeptDescriptors::new();
    loop {
        match channel.receive()? {
            (Message::Keep(name), Some(descriptor)) => _ = kept.insert(name, descriptor),
            (Message::Start(succession), _) => return Some((succession, kept)),
            _ => {}
        }
    }
}

/// Fails if the store has gone, since opening it would then make an empty one.
fn check_store(directory: &Path, shown: &Path) -> Result<()> {
    let gone = || Error::other(format!("the store {} has gone; unmount, and mount again", show_path(shown)));
    is_store(directory).then_some(()).ok_or_else(gone)
}

fn plan_of(journal: &OldJournal, settings: &Settings) -> Result<Plan> {
    let (sources, allow_other, no_exec) = (settings.sources(), settings.allow_other, settings.no_exec);
    let config = Config::from_text(&sources, journal.newest::<ConfigRecord>()?.0)?;
    Ok(Plan { sources, config, uri: settings.uri.clone(), store: None, allow_other, no_exec })
}

/// Has the supervisor close the connections of clients that were not adopted. It also closes the earlier daemons' locks,
/// which hold off `gc`, once this daemon's temporary roots protect all that it has taken over.
fn release_leftovers(link: &Arc<SupervisorLink>, kept: KeptDescriptors, store: Arc<Store>) {
    let (locks, others): (Vec<_>, Vec<_>) = kept.into_keys().partition(|name| name.starts_with(LOCKS));
    others.iter().filter(|name| name.starts_with(CLIENT)).for_each(|name| link.release(name));
    let link = link.clone();
    let release = move || {
        while store.renew_temporary_roots() != Ok(true) {
            std::thread::sleep(Duration::from_millis(100));
        }
        locks.iter().for_each(|name| link.release(name));
    };
    // Without the thread, garbage only stays for longer.
    let _ = std::thread::Builder::new().name("release".into()).spawn(release);
}
