//! How fjall is set up and read, for the register and for a run's desk.

use std::{io, ops::Bound, path::Path};

use fjall::{
    CompressionType, Database, Guard, Keyspace, KeyspaceCreateOptions, KvPair, Slice,
    config::{BlockSizePolicy, CompressionPolicy, PartitioningPolicy, PinningPolicy},
};

use super::decode;

const CACHE_BYTES: u64 = 48 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
/// fjall's first worker only flushes, and spins while all the others are busy.
const WORKERS: usize = 4;
/// Of each database. fjall's 900 would not leave room within a shell's limit of 1,024.
const OPEN_FILES: usize = 300;
const ROWS_IN_PAGE: usize = 1_000;

pub(super) fn failed(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

pub(super) fn open_database(folder: &Path) -> io::Result<Database> {
    Database::builder(folder)
        .cache_size(CACHE_BYTES)
        .worker_threads(WORKERS)
        .max_cached_files(Some(OPEN_FILES))
        .open()
        .map_err(failed)
}

/// By default a new table keeps its whole index and filter in memory, outside the cache, and stays uncompressed if it
/// is never rewritten. Both grow with the rows. The options count only when the keyspace is made.
pub(super) fn open_keyspace(database: &Database, name: &str) -> io::Result<Keyspace> {
    let options = || {
        KeyspaceCreateOptions::default()
            .max_memtable_size(MEMTABLE_BYTES)
            .index_block_partitioning_policy(PartitioningPolicy::all(true))
            .index_block_pinning_policy(PinningPolicy::all(false))
            .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
            .data_block_size_policy(BlockSizePolicy::all(8 << 10))
            .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
    };
    database.keyspace(name, options).map_err(failed)
}

pub(super) fn get<T: serde::de::DeserializeOwned>(keyspace: &Keyspace, key: &[u8]) -> io::Result<Option<T>> {
    keyspace.get(key).map_err(failed)?.map(|bytes| decode(&bytes)).transpose()
}

pub(super) fn value<T: serde::de::DeserializeOwned>(row: Guard) -> io::Result<T> {
    decode(&row.value().map_err(failed)?)
}

/// For a long pass. While one of fjall's iterators is open, all that is written anywhere in the database stays in
/// memory. So `open` is called again for each page, with the place to go on from.
pub(super) fn in_pages<I: Iterator<Item = fjall::Result<KvPair>>>(
    first: Vec<u8>,
    open: impl Fn(Bound<Slice>) -> I,
) -> impl Iterator<Item = io::Result<KvPair>> {
    let mut next = Some(Bound::Included(first.into()));
    let pages = std::iter::from_fn(move || {
        let page = Vec::from_iter(open(next.take()?).take(ROWS_IN_PAGE).map(|row| row.map_err(failed)));
        next = page.get(ROWS_IN_PAGE - 1).and_then(|last| Some(Bound::Excluded(last.as_ref().ok()?.0.clone())));
        Some(page)
    });
    pages.flatten()
}

/// The same for the rows whose keys begin alike.
pub(super) fn all_under(keyspace: &Keyspace, prefix: &[u8]) -> impl Iterator<Item = io::Result<KvPair>> + use<> {
    let (keyspace, (_, end)) = (keyspace.clone(), fjall::util::prefix_to_range(prefix));
    in_pages(prefix.into(), move |start| keyspace.range((start, end.clone())).map(Guard::into_inner))
}
