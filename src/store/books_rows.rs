//! The rows of the books, in one tree of sled. An entry of the log goes in as one atomic batch, with the place after it
//! and a checksum of all rows. sled can open a damaged folder with some rows missing, and the checksum shows that.

use std::{
    collections::BTreeMap,
    io,
    ops::{Bound, RangeBounds},
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    thread,
    time::Duration,
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use sled::IVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::{
    LogPosition,
    damage::{damaged_view, is_of_the_machine},
    decode, encode,
};

const CACHE_BYTES: u64 = 16 << 20;
const STATE: &str = "state";

/// The books' rows by key, with a checksum of them all. Clones share the database.
#[derive(Clone)]
pub(super) struct Rows {
    sled: sled::Db,
    /// Of each [`RowsSnapshot`] that is open.
    snapshots: Arc<Mutex<Vec<Weak<Mutex<OldValues>>>>>,
}

/// The books' rows as they were at one moment, for a copy. sled has no snapshots, so each later commit first tells this
/// one what it replaces.
pub(super) struct RowsSnapshot {
    sled: sled::Db,
    old_values: Arc<Mutex<OldValues>>,
}

/// The values that changed rows had when a snapshot was taken, with `None` for a row that did not exist.
type OldValues = BTreeMap<IVec, Option<IVec>>;

/// New values by key, with `None` for a row that goes.
#[derive(Default)]
pub(super) struct Changes(BTreeMap<String, Option<Vec<u8>>>);

#[derive(Default, Serialize, Deserialize)]
struct State {
    position: LogPosition,
    /// The checksums of all other rows, combined by exclusive or.
    checksum: u128,
}

impl Changes {
    pub fn put(&mut self, key: String, value: &impl Serialize) -> io::Result<()> {
        self.0.insert(key, Some(encode(value)?));
        Ok(())
    }

    pub fn remove(&mut self, key: String) {
        self.0.insert(key, None);
    }
}

impl Rows {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let rows = Self { sled: open_when_unlocked(folder)?, snapshots: Arc::default() };
        rows.check()?;
        Ok(rows)
    }

    pub fn position(&self) -> io::Result<LogPosition> {
        Ok(self.state()?.position)
    }

    fn state(&self) -> io::Result<State> {
        Ok(self.get(STATE)?.unwrap_or_default())
    }

    pub fn commit(&self, changes: Changes, position: LogPosition) -> io::Result<()> {
        let mut checksum = self.state()?.checksum;
        let mut batch = sled::Batch::default();
        let snapshots = self.open_snapshots();
        let replace = |key: &str| -> io::Result<Option<IVec>> {
            let old = self.sled.get(key).map_err(failed)?;
            for old_values in &snapshots {
                lock(old_values).entry(key.into()).or_insert_with(|| old.clone());
            }
            Ok(old)
        };
        replace(STATE)?;
        for (key, new) in changes.0 {
            if let Some(old) = replace(&key)? {
                checksum ^= checksum_of_row(key.as_bytes(), &old);
            }
            match new {
                Some(new) => {
                    checksum ^= checksum_of_row(key.as_bytes(), &new);
                    batch.insert(key.as_bytes(), new);
                }
                None => batch.remove(key.as_bytes()),
            }
        }
        batch.insert(STATE, encode(&State { position, checksum })?);
        self.sled.apply_batch(batch).map_err(failed)
    }

    /// No commit may be under way.
    pub fn snapshot(&self) -> RowsSnapshot {
        let old_values = Arc::default();
        lock(&self.snapshots).push(Arc::downgrade(&old_values));
        RowsSnapshot { sled: self.sled.clone(), old_values }
    }

    fn open_snapshots(&self) -> Vec<Arc<Mutex<OldValues>>> {
        let mut snapshots = lock(&self.snapshots);
        snapshots.retain(|snapshot| snapshot.strong_count() > 0);
        snapshots.iter().filter_map(Weak::upgrade).collect()
    }

    /// Adds a row of a [`RowsSnapshot`] to new books. Their checksum is one of those rows.
    pub fn insert_copied(&self, key: &[u8], value: Vec<u8>) -> io::Result<()> {
        self.sled.insert(key, value).map(drop).map_err(failed)
    }

    /// Reads every row, and fails unless they are those that were committed. No commit may be made meanwhile.
    pub fn check(&self) -> io::Result<()> {
        let mut checksum = 0;
        self.each(&mut |key, value| {
            if key != STATE.as_bytes() {
                checksum ^= checksum_of_row(key, value);
            }
        })?;
        if checksum == self.state()?.checksum { Ok(()) } else { Err(damaged_view("the books have lost a row")) }
    }

    pub fn each(&self, take: &mut dyn FnMut(&[u8], &[u8])) -> io::Result<()> {
        for row in self.sled.iter() {
            let (key, value) = row.map_err(failed)?;
            take(&key, &value);
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.sled.flush().map(drop).map_err(failed)
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> io::Result<Option<T>> {
        self.sled.get(key).map_err(failed)?.map(|bytes| decode(&bytes)).transpose()
    }

    /// The values whose keys begin with `prefix`, in the order of the keys.
    pub fn all<T: DeserializeOwned>(&self, prefix: String) -> impl DoubleEndedIterator<Item = io::Result<T>> + use<T> {
        self.sled.scan_prefix(prefix).values().map(|bytes| decode(&bytes.map_err(failed)?))
    }

    pub fn range<T: DeserializeOwned, R: RangeBounds<String>>(
        &self,
        keys: R,
    ) -> impl DoubleEndedIterator<Item = io::Result<T>> + use<T, R> {
        self.sled.range(keys).values().map(|bytes| decode(&bytes.map_err(failed)?))
    }
}

impl RowsSnapshot {
    /// Gives `take` every row, in order. Fails at the end unless they are those that were committed.
    pub fn each(&self, take: &mut impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        let (mut state, mut checksum) = (State::default(), 0);
        let mut rows = self.sled.iter();
        let mut start = Bound::Unbounded;
        loop {
            // The row is read first. If a commit has changed it, or removed one before it, the old value is there by now.
            let next = rows.next().transpose().map_err(failed)?;
            let end = next.as_ref().map_or(Bound::Unbounded, |(key, _)| Bound::Included(key.clone()));
            let mut as_they_were = OldValues::new();
            if let Some((key, value)) = &next {
                as_they_were.insert(key.clone(), Some(value.clone()));
            }
            for (key, old) in lock(&self.old_values).range((start, end)) {
                as_they_were.insert(key.clone(), old.clone());
            }
            for (key, value) in as_they_were {
                let Some(value) = value else { continue };
                if key == STATE {
                    state = decode(&value)?;
                } else {
                    checksum ^= checksum_of_row(&key, &value);
                }
                take(&key, &value)?;
            }
            let Some((key, _)) = next else { break };
            start = Bound::Excluded(key);
        }
        if checksum == state.checksum { Ok(()) } else { Err(damaged_view("the books have lost a row")) }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn checksum_of_row(key: &[u8], value: &[u8]) -> u128 {
    xxh3_128_with_seed(value, xxh3_64(key))
}

/// sled's threads keep its lock for a moment after it is closed. We hold the log's, so no other node has it.
fn open_when_unlocked(folder: &Path) -> io::Result<sled::Db> {
    let config = sled::Config::new().path(folder).cache_capacity(CACHE_BYTES);
    for _ in 0..500 {
        match config.open() {
            Err(sled::Error::Io(error)) if error.to_string().contains("could not acquire lock") => {
                thread::sleep(Duration::from_millis(10));
            }
            opened => return opened.map_err(failed),
        }
    }
    Err(io::Error::new(io::ErrorKind::ResourceBusy, "another process has the books open"))
}

fn failed(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Io(error) if is_of_the_machine(&error) => error,
        other => damaged_view(other),
    }
}
