//! The order of the files that are in hand. One sender's files are read in their order of arrival. Once a file is read, it
//! waits only for the earlier files whose claims it meets, whoever sent those.

use std::{
    collections::BTreeMap,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
};

use crate::{
    status::Arrival,
    values::{Lei, time::Timestamp},
    verify::Claims,
};

/// The files that have arrived and are not yet committed.
#[derive(Default)]
pub(super) struct FileQueue {
    files: Mutex<Files>,
    changed: Condvar,
}

/// The files of a [`FileQueue`], by their numbers.
#[derive(Default)]
struct Files {
    last_number: u64,
    by_number: BTreeMap<u64, QueuedFile>,
}

/// One file of a [`FileQueue`].
struct QueuedFile {
    sender: Option<Lei>,
    arrived_at: Timestamp,
    /// `None` until it is read.
    claims: Option<Arc<Claims>>,
}

/// A file's place among those that a node has in hand. Dropping it lets the files behind it go on.
pub struct Turn {
    queue: Arc<FileQueue>,
    number: u64,
    sender: Option<Lei>,
    arrival: Arrival,
}

impl FileQueue {
    pub fn join(self: &Arc<Self>, sender: Option<Lei>, arrival: Arrival) -> Turn {
        let mut files = self.lock();
        files.last_number += 1;
        let number = files.last_number;
        files.by_number.insert(number, QueuedFile { sender, arrived_at: arrival.at, claims: None });
        Turn { queue: Arc::clone(self), number, sender, arrival }
    }

    fn lock(&self) -> MutexGuard<'_, Files> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_while(&self, must_wait: impl Fn(&Files) -> bool) {
        drop(self.changed.wait_while(self.lock(), |files| must_wait(files)));
    }
}

impl Turn {
    pub(super) fn arrival(&self) -> Arrival {
        self.arrival
    }

    /// Waits until the sender's earlier files have made their claims.
    pub(super) fn wait_to_be_read(&self) {
        let is_unread_and_earlier = |(number, file): (&u64, &QueuedFile)| {
            let is_earlier = (file.arrived_at, *number) < (self.arrival.at, self.number);
            file.sender == self.sender && file.claims.is_none() && is_earlier
        };
        self.queue.wait_while(|files| files.by_number.iter().any(is_unread_and_earlier));
    }

    /// Makes the file's claims, unless those that it has cover them. Returns the files that it must wait for. Those made theirs
    /// before, so no two wait for each other.
    pub(super) fn claim(&mut self, claims: Claims) -> Vec<u64> {
        let made_before = self.queue.lock().by_number.get(&self.number).and_then(|file| file.claims.clone());
        if made_before.is_some_and(|made_before| made_before.covers(&claims)) {
            return Vec::new();
        }
        let claims = Arc::new(claims);
        let mut earlier = Vec::new();
        {
            let mut files = self.queue.lock();
            // With a new number, whoever waited for its old claims goes on.
            files.by_number.remove(&self.number);
            for (number, file) in &files.by_number {
                earlier.extend(file.claims.clone().map(|claims| (*number, claims)));
            }
            files.last_number += 1;
            self.number = files.last_number;
            let file =
                QueuedFile { sender: self.sender, arrived_at: self.arrival.at, claims: Some(Arc::clone(&claims)) };
            files.by_number.insert(self.number, file);
        }
        self.queue.changed.notify_all();
        earlier.into_iter().filter(|(_, other)| claims.meet(other)).map(|(number, _)| number).collect()
    }

    /// Waits until these files are committed, or have failed.
    pub(super) fn wait_for(&self, earlier: &[u64]) {
        self.queue.wait_while(|files| earlier.iter().any(|number| files.by_number.contains_key(number)));
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.queue.lock().by_number.remove(&self.number);
        self.queue.changed.notify_all();
    }
}
