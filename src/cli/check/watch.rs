//! `--watch`: checks each collection on a thread of its own, and prints each new report.

use std::sync::{Arc, mpsc};
use std::thread;

use collectionfs_common::error::Result;

use super::checker::Checker;
use super::printer::Printer;
use super::report::CheckReport;
use crate::cli::exit;

/// Returns only if no collection can be watched, with the exit code of a check that does not watch.
pub fn watch(checkers: Vec<Checker>, printer: &mut Printer) -> Result<u8> {
    let mut latest: Vec<Option<Arc<CheckReport>>> = vec![None; checkers.len()];
    let mut codes = vec![0; checkers.len()];
    thread::scope(|scope| {
        let (sender, reports) = mpsc::sync_channel(0);
        for (index, checker) in checkers.into_iter().enumerate() {
            let sender = sender.clone();
            scope.spawn(move || checker.follow(|report| sender.send((index, report)).is_ok()));
        }
        drop(sender);
        for (index, report) in reports {
            latest[index] = Some(report);
            let printed = printer.clear_screen().and_then(|is_cleared| {
                let due = latest.iter().enumerate().filter(|(other, _)| is_cleared || *other == index);
                let mut due = due.filter_map(|(other, report)| Some((other, report.as_ref()?)));
                due.try_for_each(|(other, report)| printer.print(report).map(|code| codes[other] = code))
            });
            // The threads wait for changes, so the scope would never end.
            match printed {
                Err(error) => std::process::exit(exit::report([&error]).into()),
                Ok(()) if !printer.out.has_reader() => std::process::exit(codes[index].into()),
                Ok(()) => {}
            }
        }
    });
    Ok(codes.into_iter().find(|&code| code != 0).unwrap_or(0))
}
