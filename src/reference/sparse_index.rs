//! Finds the block of a sorted table that can hold a code, without going to the disk.

use std::{fmt, io, sync::OnceLock};

use super::row::Code;

/// The first code of each block of a table, at 24 bytes a block.
///
/// An entry is read when a search first needs it, so a command that checks one report does not read the whole table.
pub struct SparseIndex {
    first_codes: Box<[OnceLock<Code>]>,
}

impl SparseIndex {
    pub fn of_blocks(blocks: usize) -> Self {
        Self { first_codes: (0..blocks).map(|_| OnceLock::new()).collect() }
    }

    /// The last block that begins at or before `wanted`. `read` gives a block's first code from the disk.
    pub fn block_of(&self, wanted: &Code, read: impl Fn(usize) -> io::Result<Code>) -> io::Result<Option<usize>> {
        let mut candidates = 0..self.first_codes.len();
        while !candidates.is_empty() {
            let middle = candidates.start.midpoint(candidates.end);
            let entry = &self.first_codes[middle];
            let first_code = match entry.get() {
                Some(known) => known,
                None => {
                    // The read comes first, so that no thread waits for another's disk. Two may both read.
                    let code = read(middle)?;
                    entry.get_or_init(|| code)
                }
            };
            if first_code <= wanted {
                candidates.start = middle + 1;
            } else {
                candidates.end = middle;
            }
        }
        Ok(candidates.start.checked_sub(1))
    }
}

impl fmt::Debug for SparseIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SparseIndex").field("blocks", &self.first_codes.len()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_search_reads_only_the_entries_on_its_way_and_each_is_read_once() {
        let index = SparseIndex::of_blocks(100);
        let reads = Cell::new(0);
        // The blocks begin at 1, 3, 5 and so on.
        let read = |block: usize| {
            reads.set(reads.get() + 1);
            Ok([2 * block as u8 + 1; 20])
        };
        assert_eq!(index.block_of(&[0; 20], read).unwrap(), None);
        assert!(reads.get() <= 7);
        for byte in 1..=255 {
            let expected = (usize::from(byte - 1) / 2).min(99);
            assert_eq!(index.block_of(&[byte; 20], read).unwrap(), Some(expected));
        }
        assert_eq!(reads.get(), 100);
    }
}
