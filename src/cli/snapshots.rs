//! `snapshots`: what a collection, some stores or a remote keep.

use collectionfs_common::error::Result;
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{one_line, show_age, show_path};
use serde_json::json;

use super::arguments::AnyPlace;
use super::exit::report;
use super::locate::Wanted;
use super::output::Out;
use super::remote::RemoteArgument;
use crate::collection::stores::{self, StoreAddress};
use crate::collection::{Kept, SavedRoot};
use crate::daemon::protocol::ControlRequest;
use crate::daemon::table::canonical;

pub fn snapshots(place: &AnyPlace, name: Option<&str>, json: bool, out: &mut Out) -> Result<u8> {
    if let Some(remote) = RemoteArgument::at(place.path.as_deref(), name, &place.config_flags)? {
        return remote.snapshots(json, out);
    }
    if let Some(collection) = place.collection() {
        let target = collection.target(Wanted::Pin(""))?;
        let kept: Vec<Kept> = target.ask(&ControlRequest::Snapshots { path: target.path.clone() })?;
        return print_kept(&kept, json, out).map(|()| 0);
    }
    let Some(store) = place.given_store()? else { return print_pins(&stores::defaults(), json, out) };
    store.check()?;
    print_pins(&[StoreAddress { directory: canonical(&store.directory)?, ..store }], json, out)
}

/// Prints every pin of these stores, without asking a daemon or changing a store. What cannot be read is reported
/// after the rest is shown.
fn print_pins(addresses: &[StoreAddress], json: bool, out: &mut Out) -> Result<u8> {
    let (roots, mut failures) = SavedRoot::all_at(addresses);
    let mut pins = Vec::new();
    for root in &roots {
        match (&root.pin, &root.summary) {
            (Some(name), Ok(Some(summary))) => pins.push((root, name, summary)),
            (Some(_), Err(error)) => failures.push(error.clone()),
            _ => {}
        }
    }
    pins.sort_by_cached_key(|(root, _, summary)| (root.address.path(), root.collection().label, summary.taken));
    let mut rows = Vec::new();
    for (root, name, summary) in pins {
        let (collection, store, id) =
            (root.collection().label, show_path(&root.address.path()), summary.id.to_string());
        let (members, bytes, source) = (summary.members, summary.bytes, root.owner.as_ref().map(|it| &it.source));
        if json {
            let taken = summary.taken.seconds;
            out.json_line(&json!({
                "pin": name, "collection": collection, "source": source, "key": root.key, "store": store,
                "id": id, "taken": taken, "members": members, "bytes": bytes, "message": root.about.message,
            }))?;
        }
        let age = show_age(summary.taken.age());
        let (date, message) = (summary.taken.date(), one_line(root.about.message.as_deref().unwrap_or_default()));
        rows.push([
            one_line(name),
            one_line(&collection),
            id,
            members.to_string(),
            show_size(bytes),
            age,
            store,
            date,
            message,
        ]);
    }
    if !json {
        out.table(["PIN", "COLLECTION", "SNAPSHOT", ">MEMBERS", ">BYTES", ">AGE", "STORE", "TAKEN", "MESSAGE"], &rows)?;
    }
    out.flush().map(|()| report(&failures))
}

/// Prints the snapshots of one collection, each with the reasons why it is kept.
fn print_kept(kept: &[Kept], json: bool, out: &mut Out) -> Result<()> {
    if json {
        return kept.iter().try_for_each(|Kept { summary, current, held, pins, message, .. }| {
            let (id, taken, members, bytes) = (summary.id.to_string(), summary.taken.seconds, summary.members, summary.bytes);
            out.json_line(&json!({"id": id, "taken": taken, "members": members, "bytes": bytes, "current": current, "held": held, "pins": pins, "message": message}))
        });
    }
    let row = |Kept { summary, current, held, pins, message, .. }: &Kept| {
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
            summary.taken.date(),
            one_line(message.as_deref().unwrap_or_default()),
        ]
    };
    out.table(
        ["SNAPSHOT", ">MEMBERS", ">BYTES", ">AGE", "KEPT AS", "TAKEN", "MESSAGE"],
        &kept.iter().map(row).collect::<Vec<_>>(),
    )
}
