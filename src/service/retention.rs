//! Copies the log to the archive, and clears away what need not stay on this disk.

mod archiver;

use std::{
    fs, io,
    path::Path,
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use archiver::Archiver;
use serde_json::Value;

use super::{Home, Stop};
use crate::node::{Act, Node, Trouble};

const TICK: Duration = Duration::from_secs(10);
const DAY: Duration = Duration::from_secs(24 * 3600);

/// Returns the number of files that it copied. `with_last` seals the one that is being written, too.
pub fn archive_sealed(
    home: &Home,
    with_last: bool,
    act: &mut dyn FnMut(Act) -> io::Result<Value>,
) -> io::Result<usize> {
    Archiver::of(home).ok_or_else(|| io::Error::other("the config has no archive.url"))?.run(with_last, act)
}

/// Nobody waits for its thread, since a copy may take long and is safe to cut off. So it holds the node only while it
/// speaks to it.
pub(super) fn begin(home: &Home, node: &Arc<Node>, stop: &Arc<Stop>) -> io::Result<()> {
    let (home, node, stop) = (home.clone(), Arc::downgrade(node), Arc::clone(stop));
    let work = move || {
        let (every, mut last) = (Duration::from_secs(60 * home.config.archive.every_minutes.0), Instant::now());
        let (mut is_first, mut archiver) = (true, Archiver::of(&home));
        while stop.pause(TICK) {
            let is_due = std::mem::take(&mut is_first) || last.elapsed() >= every;
            if is_due {
                last = Instant::now();
                if let Err(error) = clear_outboxes(&home) {
                    tracing::warn!(%error, "old files could not be removed from an outbox");
                }
            }
            if let Some(archiver) = &mut archiver {
                let failure = archiver.run(is_due, &mut |act| perform(&node, act)).err();
                node.upgrade()
                    .iter()
                    .for_each(|node| node.report(Trouble::Archive, failure.as_ref().map(io::Error::to_string)));
            }
        }
    };
    thread::Builder::new().name("retention".into()).spawn(work).map(drop)
}

fn perform(node: &Weak<Node>, act: Act) -> io::Result<Value> {
    node.upgrade().ok_or_else(|| io::Error::other("the node has stopped"))?.act(None, act)?.map_err(io::Error::other)
}

fn clear_outboxes(home: &Home) -> io::Result<()> {
    let keep = DAY * home.config.drop_folders.keep_days.0.try_into().unwrap_or(u32::MAX);
    let names = fs::read_dir(home.drop_folder()).into_iter().flatten().flatten().map(|entry| entry.file_name());
    names
        .filter_map(|name| name.to_str()?.parse().ok())
        .map(|lei| clear(&home.outboxes().of(lei), keep))
        .fold(Ok(()), Result::and)
}

fn clear(outbox: &Path, keep: Duration) -> io::Result<()> {
    for entry in fs::read_dir(outbox).into_iter().flatten() {
        let entry = entry?;
        let found = entry.metadata()?;
        if found.is_file() && found.modified()?.elapsed().is_ok_and(|age| age > keep) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_old_files_leave_an_outbox() {
        let outbox = tempfile::tempdir().unwrap();
        for (name, days) in [("old", 31), ("new", 29)] {
            fs::File::create(outbox.path().join(name))
                .unwrap()
                .set_modified(std::time::SystemTime::now() - DAY * days)
                .unwrap();
        }
        clear(outbox.path(), DAY * 30).unwrap();
        assert_eq!(["old", "new"].map(|name| outbox.path().join(name).exists()), [false, true]);
    }
}
