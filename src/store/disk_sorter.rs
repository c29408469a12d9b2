//! A merge sort in scratch files, with a fixed amount of memory however many items there are.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Write},
    marker::PhantomData,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use either::Either;
use serde::{Serialize, de::DeserializeOwned};

use super::encoding::encode;
use crate::values::Sorter;

/// Items that fill so much memory are sorted, and go to the disk as one batch.
const MEMORY_BYTES: usize = 4 << 20;
/// A batch is compressed and read in blocks of about this size.
const BLOCK_BYTES: usize = 32 << 10;
/// The most batches that are read side by side, with a block of each in memory.
const MAX_MERGED: usize = 64;

/// A [`Sorter`] that spills to a temporary file. It makes none for items that fit in its memory.
pub struct DiskSorter<K, T> {
    scratch_folder: PathBuf,
    memory_bytes: usize,
    /// The items that are not on disk: each one's key, and the two encoded together.
    held: Vec<(K, Vec<u8>)>,
    held_bytes: usize,
    spilled: Option<Batches>,
    item: PhantomData<T>,
}

/// A temporary file of batches, each of which is sorted. A batch is a row of compressed blocks, each after its length.
struct Batches {
    file: File,
    places: Vec<Range<u64>>,
}

/// Reads the items of one batch.
struct BatchReader<'a> {
    file: &'a File,
    unread: Range<u64>,
    block: Vec<u8>,
    /// The bytes of `block` that have been decoded.
    used: usize,
}

/// The items of several batches, in order.
struct Merge<'a, K, T> {
    readers: Vec<BatchReader<'a>>,
    /// The next item of each batch, by its key and the batch's number. So of equal keys the earlier comes first.
    heads: BTreeMap<(K, usize), T>,
    /// The batches whose next item is still to be read into `heads`.
    to_read: Vec<usize>,
}

impl<K: Ord, T> DiskSorter<K, T> {
    pub fn new(scratch_folder: &Path) -> Self {
        Self {
            scratch_folder: scratch_folder.into(),
            memory_bytes: MEMORY_BYTES,
            held: Vec::new(),
            held_bytes: 0,
            spilled: None,
            item: PhantomData,
        }
    }

    fn sort_held(&mut self) {
        self.held.sort_by(|(first, _), (second, _)| first.cmp(second));
    }

    fn spill(&mut self) -> io::Result<()> {
        self.sort_held();
        let batches = match &mut self.spilled {
            Some(batches) => batches,
            None => self.spilled.insert(Batches::new(&self.scratch_folder)?),
        };
        self.held_bytes = 0;
        batches.append(self.held.drain(..).map(|(_, encoded)| Ok(encoded)))
    }
}

impl<K, T> Sorter<K, T> for DiskSorter<K, T>
where
    K: Ord + Serialize + DeserializeOwned,
    T: Serialize + DeserializeOwned,
{
    fn add(&mut self, key: K, item: T) -> io::Result<()> {
        let encoded = encode(&(&key, &item))?;
        self.held_bytes += size_of::<(K, Vec<u8>)>() + encoded.capacity();
        self.held.push((key, encoded));
        if self.held_bytes > self.memory_bytes { self.spill() } else { Ok(()) }
    }

    fn put_in_order(&mut self) -> io::Result<()> {
        if self.spilled.is_none() {
            self.sort_held();
            return Ok(());
        }
        self.spill()?;
        while let Some(batches) = self.spilled.as_mut().filter(|batches| batches.places.len() > MAX_MERGED) {
            let mut fewer = Batches::new(&self.scratch_folder)?;
            for places in batches.places.chunks(MAX_MERGED) {
                fewer.append(Merge::<K, T>::new(&batches.file, places).map(|pair| encode(&pair?)))?;
            }
            *batches = fewer;
        }
        Ok(())
    }

    fn items(&self) -> impl Iterator<Item = io::Result<(K, T)>> {
        match &self.spilled {
            Some(batches) => Either::Left(Merge::new(&batches.file, &batches.places)),
            None => Either::Right(
                self.held.iter().map(|(_, encoded)| postcard::from_bytes(encoded).map_err(io::Error::other)),
            ),
        }
    }
}

impl Batches {
    fn new(scratch_folder: &Path) -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile_in(scratch_folder)?, places: Vec::new() })
    }

    /// Writes encoded items, which are in order, as one more batch.
    fn append(&mut self, items: impl Iterator<Item = io::Result<Vec<u8>>>) -> io::Result<()> {
        let start = self.places.last().map_or(0, |place| place.end);
        let mut end = start;
        let mut compressor = zstd::bulk::Compressor::new(1)?;
        let mut block = Vec::new();
        let mut items = items.peekable();
        while let Some(encoded) = items.next() {
            block.extend_from_slice(&encoded?);
            if block.len() >= BLOCK_BYTES || items.peek().is_none() {
                let compressed = compressor.compress(&block)?;
                let framed = [&compressed.len().to_le_bytes(), &compressed[..]].concat();
                self.file.write_all(&framed)?;
                end += framed.len() as u64;
                block.clear();
            }
        }
        self.places.push(start..end);
        Ok(())
    }
}

impl BatchReader<'_> {
    fn next_item<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        if self.used == self.block.len() {
            if self.unread.is_empty() {
                return Ok(None);
            }
            self.read_block()?;
        }
        let (item, rest) = postcard::take_from_bytes(&self.block[self.used..]).map_err(io::Error::other)?;
        self.used = self.block.len() - rest.len();
        Ok(Some(item))
    }

    fn read_block(&mut self) -> io::Result<()> {
        let mut len = [0; size_of::<usize>()];
        self.read_exact(&mut len)?;
        let len = usize::from_le_bytes(len);
        if len as u64 > self.unread.end.saturating_sub(self.unread.start) {
            return Err(io::Error::other("a scratch file is damaged"));
        }
        let mut compressed = vec![0; len];
        self.read_exact(&mut compressed)?;
        self.block = zstd::decode_all(&compressed[..])?;
        self.used = 0;
        Ok(())
    }

    /// It leaves the file's own offset alone, since other readers share the file.
    fn read_exact(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, self.unread.start)?;
        self.unread.start += buffer.len() as u64;
        Ok(())
    }
}

impl<'a, K, T> Merge<'a, K, T> {
    fn new(file: &'a File, places: &[Range<u64>]) -> Self {
        let reader = |place: &Range<u64>| BatchReader { file, unread: place.clone(), block: Vec::new(), used: 0 };
        Self {
            readers: places.iter().map(reader).collect(),
            heads: BTreeMap::new(),
            to_read: (0..places.len()).collect(),
        }
    }
}

impl<K: Ord + DeserializeOwned, T: DeserializeOwned> Iterator for Merge<'_, K, T> {
    type Item = io::Result<(K, T)>;

    fn next(&mut self) -> Option<Self::Item> {
        while let Some(batch) = self.to_read.pop() {
            match self.readers[batch].next_item() {
                Ok(Some((key, item))) => drop(self.heads.insert((key, batch), item)),
                Ok(None) => {}
                Err(error) => return Some(Err(error)),
            }
        }
        let ((key, batch), item) = self.heads.pop_first()?;
        self.to_read.push(batch);
        Some(Ok((key, item)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_items_come_back_in_order_from_the_same_memory() {
        let folder = tempfile::tempdir().unwrap();
        // They need no file; one batch and an empty one; a few batches; and two rounds of merging.
        for count in [0, 3, 4, 100, 17_000_u32] {
            let mut sorter = DiskSorter { memory_bytes: 1_000, ..DiskSorter::new(folder.path()) };
            for number in 0..count {
                sorter.add(number % 7, number.to_string()).unwrap();
                assert!(sorter.held.iter().map(|(_, encoded)| encoded.capacity()).sum::<usize>() <= 1_000);
            }
            sorter.put_in_order().unwrap();
            assert_eq!(sorter.spilled.is_some(), count > 3);
            assert!(sorter.spilled.iter().all(|batches| batches.places.len() <= MAX_MERGED));

            let of_key = |key| (key..count).step_by(7).map(move |number| (key, number.to_string()));
            let expected = Vec::from_iter((0..7).flat_map(of_key));
            let side_by_side = sorter.items().zip(sorter.items()).map(|(one, other)| (one.unwrap(), other.unwrap()));
            assert_eq!(side_by_side.unzip(), (expected.clone(), expected));
        }
    }
}
