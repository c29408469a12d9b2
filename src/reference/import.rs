//! From publishers' files to tables. A file is streamed, whatever its size, and only the rows are held: 24 bytes each.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Seek},
    path::Path,
    sync::Arc,
};

use quick_xml::events::Event;

use super::{
    Dataset, Reference, gleif, lists, markets, rates,
    table::{self, Facts, Row, Table},
};
use crate::{iso20022, values::text};

/// Codes in one table. GLEIF has about 3 million.
const MAX_ROWS: usize = 50_000_000;
/// Bytes of one record, which keeps a file with no line ends or an open quote from filling the memory.
const MAX_RECORD_BYTES: usize = 4 << 20;

const MAX_DEPTH: usize = 64;

/// One dataset, from one or more files. Where two give the same code, the later counts, so deltas follow a full file.
pub struct Import {
    dataset: Dataset,
    rows: Vec<Row>,
}

impl Import {
    pub fn new(dataset: Dataset) -> Self {
        Self { dataset, rows: Vec::new() }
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
            Dataset::Gleif if is_xml => gleif::read_xml(text, self),
            Dataset::Gleif => gleif::read_csv(text, self),
            Dataset::Rates if is_xml => rates::read_xml(text, self),
            Dataset::Rates => rates::read_csv(text, self),
            Dataset::Mic => markets::read(text, self),
            Dataset::Upi => lists::read(text, &lists::UPI, self),
            Dataset::Eic => lists::read(text, &lists::EIC, self),
            Dataset::Ccp => lists::read(text, &lists::LEI, self),
        }
    }

    pub(super) fn add(&mut self, code: &str, facts: Facts) -> io::Result<()> {
        if self.rows.len() == MAX_ROWS {
            return Err(io::Error::other(format!("there are over {MAX_ROWS} entries")));
        }
        self.rows.extend(table::code(code).map(|code| (code, facts)));
        Ok(())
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
        let (path, draft) = (self.dataset.path_in(&folder), builder.tempfile_in(&folder)?);
        let rows = self.write(draft.as_file())?;
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        Ok(rows)
    }

    /// Adds the table to `reference` for as long as the program runs.
    pub fn lend_to(self, reference: &mut Reference) -> io::Result<()> {
        let (dataset, file) = (self.dataset, tempfile::tempfile()?);
        self.write(&file)?;
        reference.tables.insert(dataset, Arc::new(Table::open(file)?));
        Ok(())
    }

    fn write(mut self, file: &fs::File) -> io::Result<usize> {
        self.rows.reverse();
        self.rows.sort_by_key(|(code, _)| *code);
        self.rows.dedup_by_key(|(code, _)| *code);
        Table::write(file, &self.rows).map(|()| self.rows.len())
    }
}

/// Text whose reader says each time that a record has ended.
pub(super) struct Bounded<R> {
    text: R,
    record_bytes: usize,
}

impl<R: Read> Bounded<R> {
    pub fn buffered(text: R) -> BufReader<Self> {
        BufReader::with_capacity(1 << 16, Self { text, record_bytes: 0 })
    }

    pub fn begin_record(&mut self) {
        self.record_bytes = 0;
    }
}

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.record_bytes > MAX_RECORD_BYTES {
            return Err(io::Error::other(format!(
                "a record is over {} MiB long: a quote may be open",
                MAX_RECORD_BYTES >> 20
            )));
        }
        // The first read must give enough to tell the form by, and a decoder may give as little as it likes.
        let mut len = 0;
        while let more @ 1.. = self.text.read(&mut buffer[len..])? {
            len += more;
        }
        self.record_bytes += len;
        Ok(len)
    }
}

/// Gives `take` each event of an XML file, with the path of the element that it is in, begins or ends.
pub(super) fn each_event(
    text: BufReader<Bounded<impl Read>>,
    mut take: impl FnMut(&Event<'_>, &[u8]) -> Result<(), String>,
) -> io::Result<()> {
    let mut xml = quick_xml::Reader::from_reader(text);
    let (mut buffer, mut path, mut depth) = (Vec::new(), Vec::new(), 0);
    loop {
        buffer.clear();
        xml.get_mut().get_mut().begin_record();
        let read = match &xml.read_event_into(&mut buffer) {
            Ok(Event::Start(_)) if depth == MAX_DEPTH => Err(format!("elements are nested over {MAX_DEPTH} deep")),
            Ok(event @ Event::Start(tag)) => {
                depth += 1;
                path.push(b'/');
                path.extend_from_slice(tag.local_name().into_inner());
                take(event, &path)
            }
            Ok(event @ Event::End(_)) => take(event, &path).map(|()| {
                depth -= 1;
                path.truncate(memchr::memrchr(b'/', &path).unwrap_or(0));
            }),
            Ok(Event::Eof) if depth == 0 => return Ok(()),
            Ok(Event::Eof) => Err("the file ends inside an element: it may be cut short".into()),
            Ok(event) => take(event, &path),
            Err(error) => Err(error.to_string()),
        };
        read.map_err(|cause| io::Error::other(format!("byte {}: {cause}", xml.buffer_position())))?;
    }
}
