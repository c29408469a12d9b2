//! A sorted file of fixed rows, searched where it lies. `docs/reference-data.md` gives the format.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    os::unix::fs::FileExt,
    sync::OnceLock,
};

pub use super::row::Attributes;
use super::{
    cache::LookupCache,
    row::{Code, ROW_BYTES, Row, code, row_of},
    sparse_index::SparseIndex,
};
use crate::values::Digest;

const HEADER: &[u8; 16] = b"intertr table 1\n";
const ROWS_BEGIN: u64 = 16 + 8 + 32;
/// Codes in one table. GLEIF has about 3 million.
const MAX_ROWS: usize = 50_000_000;
/// The rows that one read fetches: 3 KiB.
const ROWS_IN_BLOCK: usize = 128;

/// The rows of a table that is being imported, in the order of their files.
#[derive(Default)]
pub struct TableBuilder {
    rows: Vec<Row>,
}

impl TableBuilder {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn add(&mut self, text: &str, attributes: Attributes) -> io::Result<()> {
        if self.rows.len() == MAX_ROWS {
            return Err(io::Error::other(format!("there are over {MAX_ROWS} entries")));
        }
        if let Some(code) = code(text) {
            self.rows.push((code, attributes));
        }
        Ok(())
    }

    /// Writes the table, and returns its number of rows. Of two rows with one code, the later is kept.
    pub fn write(mut self, file: &File) -> io::Result<usize> {
        self.rows.reverse();
        self.rows.sort_by_key(|(code, _)| *code);
        self.rows.dedup_by_key(|(code, _)| *code);

        let mut hasher = blake3::Hasher::new();
        self.write_rows(&mut hasher)?;
        let mut out = BufWriter::new(file);
        out.write_all(HEADER)?;
        out.write_all(&(self.rows.len() as u64).to_be_bytes())?;
        out.write_all(hasher.finalize().as_bytes())?;
        self.write_rows(&mut out)?;
        out.flush()?;
        Ok(self.rows.len())
    }

    fn write_rows(&self, out: &mut impl Write) -> io::Result<()> {
        for (code, attributes) in &self.rows {
            out.write_all(code)?;
            out.write_all(attributes)?;
        }
        Ok(())
    }
}

/// The open file of one imported dataset. Any number of threads can search it at once, and none takes a lock.
///
/// A code that is not in the cache costs one read, once the index has the entries on the way to its block.
#[derive(Debug)]
pub struct Table {
    pub digest: Digest,
    file: File,
    len: usize,
    /// Both are made at the first search, since a node opens each table again only to see whether it has changed.
    index: OnceLock<SparseIndex>,
    cache: OnceLock<LookupCache>,
}

impl Table {
    pub fn open(file: File) -> io::Result<Self> {
        let mut header = [0; 16];
        let mut len = [0; 8];
        let mut digest = Digest::default();
        let parts = [(&mut header[..], 0), (&mut len, 16), (&mut digest.0, 16 + 8)];
        let is_read = parts.into_iter().all(|(part, offset)| file.read_exact_at(part, offset).is_ok());
        let len = u64::from_be_bytes(len);
        if !is_read
            || header != *HEADER
            || len > MAX_ROWS as u64
            || ROWS_BEGIN + len * ROW_BYTES as u64 != file.metadata()?.len()
        {
            return Err(io::Error::other("this is not a whole reference table of format 1: import the data again"));
        }
        Ok(Self { digest, file, len: len as usize, index: OnceLock::new(), cache: OnceLock::new() })
    }

    pub fn find(&self, text: &str) -> io::Result<Option<Attributes>> {
        let Some(wanted) = code(text) else { return Ok(None) };
        let cache = self.cache.get_or_init(|| LookupCache::for_rows(self.len));
        if let Some(answer) = cache.get(&wanted) {
            return Ok(answer);
        }
        let answer = self.search(&wanted)?;
        cache.put(&wanted, answer);
        Ok(answer)
    }

    fn search(&self, wanted: &Code) -> io::Result<Option<Attributes>> {
        let index = self.index.get_or_init(|| SparseIndex::of_blocks(self.len.div_ceil(ROWS_IN_BLOCK)));
        let Some(block) = index.block_of(wanted, |block| self.first_code(block))? else { return Ok(None) };
        let first = block * ROWS_IN_BLOCK;
        let mut buffer = [[0; ROW_BYTES]; ROWS_IN_BLOCK];
        let rows = &mut buffer[..ROWS_IN_BLOCK.min(self.len - first)];
        self.read_rows(first, rows)?;
        let place = rows.binary_search_by_key(wanted, |bytes| row_of(*bytes).0);
        Ok(place.ok().map(|place| row_of(rows[place]).1))
    }

    fn first_code(&self, block: usize) -> io::Result<Code> {
        let mut rows = [[0; ROW_BYTES]];
        self.read_rows(block * ROWS_IN_BLOCK, &mut rows)?;
        Ok(row_of(rows[0]).0)
    }

    /// Reads every row into memory, which suits only a small table.
    pub fn rows(&self) -> io::Result<Vec<(String, Attributes)>> {
        let text = |code: Code| String::from_utf8_lossy(&code).trim_end_matches('\0').to_owned();
        let mut rows = vec![[0; ROW_BYTES]; self.len];
        self.read_rows(0, &mut rows)?;
        Ok(rows.into_iter().map(row_of).map(|(code, attributes)| (text(code), attributes)).collect())
    }

    /// The read names its own position, so threads share the file without moving each other's.
    fn read_rows(&self, first: usize, rows: &mut [[u8; ROW_BYTES]]) -> io::Result<()> {
        self.file.read_exact_at(rows.as_flattened_mut(), ROWS_BEGIN + first as u64 * ROW_BYTES as u64)
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    /// Codes of several lengths, some the beginning of others. Numbers 3, 6, 9 and so on are listed.
    fn listed(count: usize) -> Vec<(String, Attributes)> {
        (1..=count as u32).map(|number| (format!("C{}", 3 * number), number.to_be_bytes())).collect()
    }

    fn table_of(rows: &[(String, Attributes)]) -> Table {
        let mut builder = TableBuilder::default();
        for (text, attributes) in rows {
            builder.add(text, *attributes).unwrap();
        }
        let file = tempfile::tempfile().unwrap();
        builder.write(&file).unwrap();
        Table::open(file).unwrap()
    }

    fn plain_search(rows: &[(String, Attributes)], wanted: &str) -> Option<Attributes> {
        rows.iter().find(|(text, _)| text == wanted).map(|(_, attributes)| *attributes)
    }

    #[test]
    fn a_table_of_any_length_answers_as_a_plain_search_does() {
        for count in [0, 1, ROWS_IN_BLOCK - 1, ROWS_IN_BLOCK, ROWS_IN_BLOCK + 1, 5 * ROWS_IN_BLOCK, 700] {
            let mut rows = listed(count);
            let table = table_of(&rows);
            let outside = ["", "A", "D", "C3 and more than twenty bytes"].map(String::from);
            for wanted in (0..3 * count + 5).map(|number| format!("C{number}")).chain(outside) {
                let expected = plain_search(&rows, &wanted);
                assert_eq!(table.find(&wanted).unwrap(), expected, "{wanted} among {count}");
                assert_eq!(table.find(&wanted).unwrap(), expected, "{wanted} among {count}, from the cache");
            }
            rows.sort();
            assert_eq!(table.rows().unwrap(), rows);
        }
    }

    #[test]
    fn threads_that_search_at_once_get_the_answers_of_a_plain_search() {
        let rows = listed(600);
        let table = table_of(&rows);
        // More codes than the cache has slots, so that the threads overwrite what others are reading.
        let questions = Vec::from_iter((0..6_000).map(|number| format!("C{number}")));
        let answers = Vec::from_iter(questions.iter().map(|wanted| plain_search(&rows, wanted)));
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for _ in 0..5_000 {
                        let at = fastrand::usize(..questions.len());
                        assert_eq!(table.find(&questions[at]).unwrap(), answers[at], "{}", questions[at]);
                    }
                });
            }
        });
    }

    #[test]
    fn a_cached_code_needs_no_read_and_a_failed_read_is_an_error_each_time() {
        let table = table_of(&listed(1_000));
        assert_eq!(table.find("C3").unwrap(), Some([0, 0, 0, 1]));
        table.file.set_len(ROWS_BEGIN).unwrap();
        assert_eq!(table.find("C3").unwrap(), Some([0, 0, 0, 1]));
        assert!(table.find("C6").is_err());
        assert!(table.find("C6").is_err());
    }
}
