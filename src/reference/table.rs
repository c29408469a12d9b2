//! A sorted file of fixed rows, searched where it lies. `docs/reference-data.md` gives the format.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, BufWriter, Read, Seek, SeekFrom, Write},
    sync::{Mutex, PoisonError},
};

use crate::values::Digest;

const HEADER: &[u8; 16] = b"intertr table 1\n";
const ROWS_BEGIN: u64 = 16 + 8 + 32;
const ROW_BYTES: usize = size_of::<Row>();
/// Answers that are remembered. A repository's reports name the same few entities over and over.
const MAX_REMEMBERED: usize = 200_000;

/// A code, filled up with zeros.
pub type Code = [u8; 20];
/// What is known of it.
pub type Facts = [u8; 4];
pub type Row = (Code, Facts);

pub fn code(text: &str) -> Option<Code> {
    let mut code = Code::default();
    code.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
    Some(code)
}

#[derive(Debug)]
pub struct Table {
    pub digest: Digest,
    len: u64,
    shared: Mutex<(File, HashMap<Code, Option<Facts>>)>,
}

impl Table {
    /// `rows` must be sorted, with each code once.
    pub fn write(file: &File, rows: &[Row]) -> io::Result<()> {
        let (mut out, mut hasher) = (BufWriter::new(file), blake3::Hasher::new());
        let bytes = || rows.iter().flat_map(|(code, facts)| [&code[..], facts]);
        bytes().try_for_each(|bytes| hasher.write_all(bytes))?;
        let (len, digest) = ((rows.len() as u64).to_be_bytes(), hasher.finalize());
        [&HEADER[..], &len, digest.as_bytes()].into_iter().try_for_each(|bytes| out.write_all(bytes))?;
        bytes().try_for_each(|bytes| out.write_all(bytes))?;
        out.flush()
    }

    pub fn open(mut file: File) -> io::Result<Self> {
        let (mut header, mut len, mut digest) = ([0; 16], [0; 8], Digest::default());
        file.rewind()?;
        let is_read = [&mut header[..], &mut len, &mut digest.0].into_iter().all(|part| file.read_exact(part).is_ok());
        let len = u64::from_be_bytes(len);
        if !is_read
            || header != *HEADER
            || len.saturating_mul(ROW_BYTES as u64).saturating_add(ROWS_BEGIN) != file.metadata()?.len()
        {
            return Err(io::Error::other("this is not a whole reference table of format 1: import the data again"));
        }
        Ok(Self { digest, len, shared: Mutex::new((file, HashMap::new())) })
    }

    pub fn find(&self, text: &str) -> io::Result<Option<Facts>> {
        let Some(wanted) = code(text) else { return Ok(None) };
        let (file, remembered) = &mut *self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&known) = remembered.get(&wanted) {
            return Ok(known);
        }
        let (mut low, mut high, mut found) = (0, self.len, None);
        while low < high && found.is_none() {
            let middle = low.midpoint(high);
            let (code, facts) = read_row(file, middle)?;
            (low, high) = if code < wanted { (middle + 1, high) } else { (low, middle) };
            found = (code == wanted).then_some(facts);
        }
        if remembered.len() == MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.insert(wanted, found);
        Ok(found)
    }

    /// For a table that is small.
    pub fn rows(&self) -> io::Result<Vec<(String, Facts)>> {
        let (file, _) = &mut *self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        let text = |code: Code| String::from_utf8_lossy(&code).trim_end_matches('\0').to_owned();
        file.seek(SeekFrom::Start(ROWS_BEGIN))?;
        let mut file = io::BufReader::new(file);
        (0..self.len).map(|_| next_row(&mut file).map(|(code, facts)| (text(code), facts))).collect()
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
