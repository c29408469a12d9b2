//! A sorted file of fixed rows, searched where it lies. `docs/reference-data.md` gives the format.

use std::{
    cmp::Ordering,
    collections::HashMap,
    fs::File,
    io::{self, BufWriter, Read, Seek, SeekFrom, Write},
    sync::{Mutex, PoisonError},
};

use crate::values::Digest;

const HEADER: &[u8; 16] = b"intertr table 1\n";
const ROWS_BEGIN: u64 = 16 + 8 + 32;
const ROW_BYTES: usize = size_of::<Row>();
/// Codes in one table. GLEIF has about 3 million.
const MAX_ROWS: usize = 50_000_000;
/// Answers that are remembered. A repository's reports name the same few entities over and over.
const MAX_REMEMBERED: usize = 200_000;

/// A code, filled up with zeros.
type Code = [u8; 20];
/// The four bytes that a table stores for a code. Each dataset gives them its own meaning.
pub type Attributes = [u8; 4];
type Row = (Code, Attributes);

fn code(text: &str) -> Option<Code> {
    let mut code = Code::default();
    code.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
    Some(code)
}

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

/// The open file of one imported dataset, in which a code is found by binary search.
#[derive(Debug)]
pub struct Table {
    pub digest: Digest,
    len: u64,
    shared: Mutex<CachedFile>,
}

/// A table's file, and the answers that were already read from it.
#[derive(Debug)]
struct CachedFile {
    file: File,
    remembered: HashMap<Code, Option<Attributes>>,
}

impl Table {
    pub fn open(mut file: File) -> io::Result<Self> {
        let mut header = [0; 16];
        let mut len = [0; 8];
        let mut digest = Digest::default();
        file.rewind()?;
        let is_read = [&mut header[..], &mut len, &mut digest.0].into_iter().all(|part| file.read_exact(part).is_ok());
        let len = u64::from_be_bytes(len);
        if !is_read
            || header != *HEADER
            || len.saturating_mul(ROW_BYTES as u64).saturating_add(ROWS_BEGIN) != file.metadata()?.len()
        {
            return Err(io::Error::other("this is not a whole reference table of format 1: import the data again"));
        }
        Ok(Self { digest, len, shared: Mutex::new(CachedFile { file, remembered: HashMap::new() }) })
    }

    pub fn find(&self, text: &str) -> io::Result<Option<Attributes>> {
        let Some(wanted) = code(text) else { return Ok(None) };
        let CachedFile { file, remembered } = &mut *self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&known) = remembered.get(&wanted) {
            return Ok(known);
        }
        let mut found = None;
        let mut candidates = 0..self.len;
        while !candidates.is_empty() && found.is_none() {
            let middle = candidates.start.midpoint(candidates.end);
            let (code, attributes) = read_row(file, middle)?;
            match code.cmp(&wanted) {
                Ordering::Less => candidates.start = middle + 1,
                Ordering::Greater => candidates.end = middle,
                Ordering::Equal => found = Some(attributes),
            }
        }
        if remembered.len() == MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.insert(wanted, found);
        Ok(found)
    }

    /// Reads every row into memory, which suits only a small table.
    pub fn rows(&self) -> io::Result<Vec<(String, Attributes)>> {
        let CachedFile { file, .. } = &mut *self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        let text = |code: Code| String::from_utf8_lossy(&code).trim_end_matches('\0').to_owned();
        file.seek(SeekFrom::Start(ROWS_BEGIN))?;
        let mut file = io::BufReader::new(file);
        (0..self.len).map(|_| next_row(&mut file).map(|(code, attributes)| (text(code), attributes))).collect()
    }
}

fn read_row(file: &mut File, index: u64) -> io::Result<Row> {
    file.seek(SeekFrom::Start(ROWS_BEGIN + index * ROW_BYTES as u64))?;
    next_row(file)
}

fn next_row(file: &mut impl Read) -> io::Result<Row> {
    let mut bytes = [0; ROW_BYTES];
    file.read_exact(&mut bytes)?;
    let [code @ .., a, b, c, d] = bytes;
    Ok((code, [a, b, c, d]))
}
