//! From publishers' files to tables. A file is streamed, whatever its size, and only the rows are held: 24 bytes each.

use std::{
    fs,
    io::{self, BufRead, Read, Seek},
    path::Path,
    sync::Arc,
};

use super::{
    Dataset, Reference,
    bounded::Bounded,
    gleif, lists, markets, rates,
    table::{Table, TableBuilder},
};
use crate::{iso20022, values::text};

/// An import of one dataset from one or more of its publisher's files.
/// Where two files give the same code the later counts, so deltas follow a full file.
pub struct Import {
    dataset: Dataset,
    rows: TableBuilder,
}

impl Import {
    pub fn new(dataset: Dataset) -> Self {
        Self { dataset, rows: TableBuilder::default() }
    }

    /// Reads a file, which may be zipped or gzipped.
    pub fn read(&mut self, file: impl Read + Seek) -> io::Result<()> {
        let before = self.rows.len();
        iso20022::each_member(file, |member, content| {
            let read = content.map_err(io::Error::other).and_then(|content| self.read_member(content));
            read.map_err(|error| member.map_or_else(|| error.to_string(), |name| format!("{name}: {error}")))
                .map_err(io::Error::other)
        })?;
        if self.rows.len() == before {
            Err(io::Error::other(format!("the file holds no entry of {}", self.dataset)))
        } else {
            Ok(())
        }
    }

    fn read_member(&mut self, content: &mut dyn Read) -> io::Result<()> {
        let mut start = Vec::new();
        content.take(text::START_BYTES as u64).read_to_end(&mut start)?;
        let encoding = text::wide_encoding(&start).map_err(io::Error::other)?;
        let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
        let mut text = Bounded::buffered(
            decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(start.as_slice().chain(content)),
        );
        let is_xml = text.fill_buf()?.trim_ascii_start().starts_with(b"<");
        match self.dataset {
            Dataset::Gleif if is_xml => gleif::read_xml(text, &mut self.rows),
            Dataset::Gleif => gleif::read_csv(text, &mut self.rows),
            Dataset::Rates if is_xml => rates::read_xml(text, &mut self.rows),
            Dataset::Rates => rates::read_csv(text, &mut self.rows),
            Dataset::Mic => markets::read(text, &mut self.rows),
            Dataset::Upi => lists::read(text, &lists::UPI, &mut self.rows),
            Dataset::Eic => lists::read(text, &lists::EIC, &mut self.rows),
            Dataset::Ccp => lists::read(text, &lists::LEI, &mut self.rows),
        }
    }

    /// Keeps the table in a folder, in the place of the one before. Returns its number of entries.
    pub fn keep_in(self, folder: &Path) -> io::Result<usize> {
        let folder = folder.join("reference");
        fs::create_dir_all(&folder)?;
        // Whoever writes a draft holds this lock, so any other draft is that of an import which was killed.
        let lock = fs::File::open(&folder)?;
        lock.lock()?;
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(".tmp") {
                fs::remove_file(entry.path())?;
            }
        }
        let mut builder = tempfile::Builder::new();
        // The data is public, and the node may run as another user than the one who imports it.
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644));
        let draft = builder.tempfile_in(&folder)?;
        let rows = self.rows.write(draft.as_file())?;
        draft.as_file().sync_all()?;
        draft.persist(self.dataset.path_in(&folder))?;
        Ok(rows)
    }

    /// Adds the table to `reference` for as long as the program runs.
    pub fn lend_to(self, reference: &mut Reference) -> io::Result<()> {
        let file = tempfile::tempfile()?;
        self.rows.write(&file)?;
        reference.tables.insert(self.dataset, Arc::new(Table::open(file)?));
        Ok(())
    }
}
