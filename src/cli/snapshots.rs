//! `snapshots`: what a collection, some stores or a remote keep.

use std::path::PathBuf;

use collectionfs_common::error::Result;
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{one_line, show_age, show_path};
use serde_json::json;

use super::arguments::AnyPlace;
use super::exit::report;
use super::output::Out;
use super::remote::RemoteArgument;
use crate::collection::{Kept, SavedRoot, stores};
use crate::daemon::protocol::ControlRequest;
use crate::daemon::table::canonical;

pub fn snapshots(place: &AnyPlace, name: Option<&str>, json: bool, out: &mut Out) -> Result<u8> {
    if let Some(remote) = RemoteArgument::at(place.path.as_deref(), name)? {
        return remote.snapshots(json, out);
    }
    match (place.collection(), &place.store) {
        (Some(place), _) => {
            let target = place.target()?;
            let kept: Vec<Kept> = target.ask(&ControlRequest::Snapshots { path: target.path.clone() })?;
            print_kept(&kept, json, out).map(|()| 0)
        }
        (None, Some(store)) => {
            stores::check(store)?;
            print_pins(&stores::with_annexes(&canonical(store)?)?, json, out)
        }
        (None, None) => print_pins(&stores::defaults()?, json, out),
    }
}

/// Prints every pin of these stores, without asking a daemon or changing a store. What cannot be read is reported
/// after the rest is shown.
fn print_pins(directories: &[PathBuf], json: bool, out: &mut Out) -> Result<u8> {
    let (roots, mut failures) = SavedRoot::all_in_each(directories);
    let mut pins = Vec::new();
    for root in &roots {
        match (&root.pin, &root.summary) {
            (Some(name), Ok(Some(summary))) => pins.push((root, name, summary)),
            (Some(_), Err(error)) => failures.push(error.clone()),
            _ => {}
        }
    }
    pins.sort_by_cached_key(|(root, _, summary)| (&root.store, root.collection().label, summary.taken));
    let mut rows = Vec::new();
    for (root, name, summary) in pins {
        let (collection, store, id) = (root.collection().label, show_path(&root.store), summary.id.to_string());
        let (members, bytes, source) = (summary.members, summary.bytes, root.owner.as_ref().map(|it| &it.source));
        if json {
            let taken = summary.taken.seconds;
            out.json_line(&json!({
                "pin": name, "collection": collection, "source": source, "key": root.key, "store": store,
                "id": id, "taken": taken, "members": members, "bytes": bytes,
            }))?;
        }
        let age = show_age(summary.taken.age());
        rows.push([one_line(name), one_line(&collection), id, members.to_string(), show_size(bytes), age, store]);
    }
    if !json {
        out.table(["PIN", "COLLECTION", "SNAPSHOT", ">MEMBERS", ">BYTES", ">AGE", "STORE"], &rows)?;
    }
    out.flush().map(|()| report(&failures))
}

/// Prints the snapshots of one collection, each with the reasons why it is kept.
fn print_kept(kept: &[Kept], json: bool, out: &mut Out) -> Result<()> {
    if json {
        return kept.iter().try_for_each(|Kept { summary, current, held, pins }| {
            let (id, taken, members, bytes) = (summary.id.to_string(), summary.taken.seconds, summary.members, summary.bytes);
            out.json_line(&json!({"id": id, "taken": taken, "members": members, "bytes": bytes, "current": current, "held": held, "pins": pins}))
        });
    }
    let row = |Kept { summary, current, held, pins }: &Kept| {
        let reasons = [(*current, "current"), (*held, "run")]
            .into_iter()
            .filter(|reason| reason.0)
            .map(|reason| reason.1.to_owned());
        let reasons: Vec<String> = reasons.chain(pins.iter().map(|pin| format!("pin {}", one_line(pin)))).collect();
        let age = summary.taken.age();
        [
            summary.id.to_string(),
            summary.members.to_string(),
            show_size(summary.bytes),
            show_age(age),
            reasons.join(", "),
        ]
    };
    out.table(["SNAPSHOT", ">MEMBERS", ">BYTES", ">AGE", "KEPT AS"], &kept.iter().map(row).collect::<Vec<_>>())
}
