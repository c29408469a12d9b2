//! The reporting log: append-only files of compressed frames, each hashed together with the one before.
//! `docs/storage.md` gives the format.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write},
    path::Path,
};

use serde::{Deserialize, Serialize};

use super::{
    archive::Archive,
    files::{sync_folder, unless_absent},
    segments::{HEADER, Segments},
};
use crate::values::Digest;

/// The next entry begins a new file once the last is this long.
const SEGMENT_BYTES: u64 = 256 << 20;
const PIECE_BYTES: u64 = 4 << 20;
/// Less than a disk's sector, so that a crash leaves the old note or the new one.
const NOTE_BYTES: usize = 256;
/// A frame holds a piece of an attachment, or the fact that ends an entry.
const PIECE: u8 = b'A';
const FACT: u8 = b'F';

/// A place in the reporting log, just after an entry, with the hash of all before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct LogPosition {
    pub entries: u64,
    pub segment: u32,
    offset: u64,
    pub hash: Digest,
}

impl Default for LogPosition {
    fn default() -> Self {
        Self { entries: 0, segment: 1, offset: HEADER.len() as u64, hash: Digest::default() }
    }
}

/// A part of an attachment, compressed.
pub(super) struct AttachmentPiece(pub Vec<u8>);

pub(super) type Attachment<'a> = Box<dyn Iterator<Item = io::Result<AttachmentPiece>> + 'a>;

/// An entry on its way into the log.
pub(super) struct NewEntry<'a> {
    pub attachment: Attachment<'a>,
    pub fact: Vec<u8>,
}

/// The reporting log, open for appending. It holds the lock that keeps other processes out of the folder.
pub(super) struct Log {
    segments: Segments,
    end: LogPosition,
    segment_bytes: u64,
    /// `None` if it is open only for reading.
    _lock: Option<Lock>,
}

/// The lock on the log's folder, which is released when this is dropped.
struct Lock(File);

impl Drop for Lock {
    /// Closing is not enough: a process that another thread is just starting has a copy of the file for a moment.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl Log {
    pub fn exists(folder: &Path) -> bool {
        folder.join("synced").exists() || Segments::find(folder, None).is_ok_and(|segments| segments.last() > 0)
    }

    /// The end of the last entry that was acknowledged, or of an earlier one.
    pub fn noted_end(folder: &Path) -> Option<LogPosition> {
        serde_json::from_slice(&fs::read(folder.join("synced")).ok()?).ok()
    }

    /// Finds the end. What follows the last whole entry was never acknowledged, and is set aside.
    pub fn open(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        Self::open_after(folder, archive, &[])
    }

    /// Like [`Self::open`]. If the end was not noted, it reads on from the first of `shortcuts` that is a place in this
    /// log, and not from the start.
    pub fn open_after(folder: &Path, archive: Option<Archive>, shortcuts: &[LogPosition]) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::new(io::ErrorKind::ResourceBusy, "a node is using this folder"),
            TryLockError::Error(error) => error,
        })?;
        let mut log = Self {
            segments: Segments::find(folder, archive)?,
            end: LogPosition::default(),
            segment_bytes: SEGMENT_BYTES,
            _lock: Some(Lock(lock)),
        };
        if !Self::exists(folder) {
            log.segments.begin_next()?;
        }
        // Damage before the noted place, or with no note to go by, is never mistaken for a torn end.
        let noted = Self::noted_end(folder);
        let start = noted.or_else(|| shortcuts.iter().copied().find(|position| log.check_holds(*position).is_ok()));
        let mut entries = log.read_from(start.unwrap_or_default());
        log.check_holds(entries.end)?;
        loop {
            match entries.next_entry(&mut io::sink()) {
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(error)
                    if error.kind() == io::ErrorKind::InvalidData && noted.is_some() && !entries.has_next_segment() =>
                {
                    log.set_aside(entries.end)?;
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        log.end = entries.end;
        if noted.is_none() {
            log.note_end()?.sync_all()?;
            sync_folder(folder)?;
            folder.parent().map_or(Ok(()), sync_folder)?;
        }
        Ok(log)
    }

    /// The log as far as it is noted as synced, for a thread that reads while another appends. It takes no lock, so
    /// nothing may be written through it, and its readers must stop at its end.
    pub fn for_reading(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        // A note that is being written may be read as half of the old and half of the new.
        let notes = [(); 4].map(|()| Self::noted_end(folder));
        let end = notes.windows(2).find_map(|pair| pair[0].filter(|_| pair[0] == pair[1]));
        let end = end.ok_or_else(|| io::Error::other("log/synced cannot be read"))?;
        Ok(Self { segments: Segments::find(folder, archive)?, end, segment_bytes: SEGMENT_BYTES, _lock: None })
    }

    pub fn end(&self) -> LogPosition {
        self.end
    }

    pub fn segments(&self) -> &Segments {
        &self.segments
    }

    /// Where the older files are, from now on.
    pub fn set_archive(&mut self, archive: Option<Archive>) {
        self.segments.set_archive(archive);
    }

    /// Adds entries and syncs them, all with one sync. Returns the place after each. After an error the log is as it was.
    pub fn append(&mut self, entries: Vec<NewEntry<'_>>) -> io::Result<Vec<LogPosition>> {
        if self.end.offset >= self.segment_bytes {
            self.seal()?;
        }
        let file = OpenOptions::new().write(true).open(self.segments.path(self.end.segment))?;
        // If this fails too, the next entry overwrites what is there, or the next opening sets it aside.
        let ends = write_entries(&file, self.end, entries).inspect_err(|_| drop(file.set_len(self.end.offset)))?;
        self.end = ends.last().copied().unwrap_or(self.end);
        if let Err(error) = self.note_end() {
            tracing::warn!(%error, "the end of the reporting log could not be noted");
        }
        Ok(ends)
    }

    /// Nothing more is added to the last file, unless it is empty.
    pub fn seal(&mut self) -> io::Result<()> {
        if self.end.offset > HEADER.len() as u64 {
            // An append that failed may have left bytes behind.
            let file = OpenOptions::new().write(true).open(self.segments.path(self.end.segment))?;
            file.set_len(self.end.offset).and_then(|()| file.sync_all())?;
            self.segments.put(self.end.segment + 1, |file| file.write_all(HEADER))?;
            self.end = LogPosition { segment: self.end.segment + 1, offset: HEADER.len() as u64, ..self.end };
        }
        Ok(())
    }

    /// The note needs no sync: one that lags only makes the next opening read further.
    pub fn note_end(&self) -> io::Result<File> {
        let mut note =
            OpenOptions::new().write(true).create(true).truncate(false).open(self.segments.folder().join("synced"))?;
        note.write_all(format!("{:<NOTE_BYTES$}", serde_json::to_string(&self.end)?).as_bytes())?;
        Ok(note)
    }

    pub fn read_from(&self, position: LogPosition) -> LogReader {
        LogReader::new(self.segments.clone(), position)
    }

    /// Checks every hash from the first entry on.
    pub fn verify(&self) -> io::Result<()> {
        let mut entries = self.read_from(LogPosition::default());
        while entries.next_entry(&mut io::sink())?.is_some() {}
        let is_whole = (entries.end.entries, entries.end.hash) == (self.end.entries, self.end.hash);
        if is_whole {
            Ok(())
        } else {
            Err(damaged(&self.segments, entries.end, "the entries from here on are missing"))
        }
    }

    /// Fails if a view has read something that is not in this log.
    pub fn check_reaches(&self, position: LogPosition) -> io::Result<()> {
        if position.entries > self.end.entries {
            return Err(damaged(&self.segments, self.end, "the databases have read entries past this end"));
        }
        self.check_holds(position)
    }

    /// Each frame ends in its hash, so the bytes before a position tell whether it is this log's.
    fn check_holds(&self, position: LogPosition) -> io::Result<()> {
        let mut file = self.segments.open(position.segment)?;
        let mut hash = position.hash;
        if position.offset > HEADER.len() as u64 {
            file.seek(SeekFrom::Start(position.offset.saturating_sub(32)))?;
            file.read_exact(&mut hash.0)
                .map_err(|_| damaged(&self.segments, position, "the file ends before this place"))?;
        }
        if hash == position.hash { Ok(()) } else { Err(damaged(&self.segments, position, "another entry ends here")) }
    }

    fn set_aside(&self, end: LogPosition) -> io::Result<()> {
        let path = self.segments.path(end.segment);
        let aside = path.with_extension(format!("{}.torn", end.offset));
        let mut file = OpenOptions::new().read(true).write(true).open(path)?;
        file.seek(SeekFrom::Start(end.offset))?;
        unless_absent(fs::remove_file(&aside))?;
        let mut copy = File::create(&aside)?;
        let bytes = io::copy(&mut file, &mut copy)?;
        copy.sync_all()?;
        sync_folder(self.segments.folder())?;
        tracing::warn!(bytes, file = %aside.display(), "an entry that was never finished is set aside");
        file.set_len(end.offset)?;
        file.sync_all()
    }
}

/// Fails unless a node's folder has a reporting log.
pub(super) fn check_is_node(folder: &Path) -> io::Result<()> {
    if Log::exists(&folder.join("log")) {
        return Ok(());
    }
    Err(io::Error::new(io::ErrorKind::NotFound, "there is no reporting log here: give a node's folder"))
}

/// Cuts an attachment into compressed pieces.
pub(super) fn pieces(mut attachment: impl Read) -> impl Iterator<Item = io::Result<AttachmentPiece>> {
    let mut content = Vec::new();
    std::iter::from_fn(move || {
        content.clear();
        match attachment.by_ref().take(PIECE_BYTES).read_to_end(&mut content) {
            Ok(0) => None,
            Ok(_) => Some(zstd::bulk::compress(&content, zstd::DEFAULT_COMPRESSION_LEVEL).map(AttachmentPiece)),
            Err(error) => Some(Err(error)),
        }
    })
}

fn write_entries(mut file: &File, mut end: LogPosition, entries: Vec<NewEntry<'_>>) -> io::Result<Vec<LogPosition>> {
    file.seek(SeekFrom::Start(end.offset))?;
    let mut out = BufWriter::with_capacity(1 << 16, file);
    let mut ends = Vec::new();
    for NewEntry { attachment, fact } in entries {
        for piece in attachment {
            write_frame(&mut out, &mut end, PIECE, &piece?.0)?;
        }
        write_frame(&mut out, &mut end, FACT, &zstd::bulk::compress(&fact, zstd::DEFAULT_COMPRESSION_LEVEL)?)?;
        end.entries += 1;
        ends.push(end);
    }
    out.flush()?;
    file.set_len(end.offset)?;
    file.sync_data()?;
    Ok(ends)
}

fn write_frame(out: &mut impl Write, end: &mut LogPosition, kind: u8, payload: &[u8]) -> io::Result<()> {
    let [a, b, c, d] = u32::try_from(payload.len()).map_err(io::Error::other)?.to_be_bytes();
    let head = [kind, a, b, c, d];
    end.hash = chained(end.hash, head, payload);
    end.offset += (head.len() + payload.len() + end.hash.0.len()) as u64;
    out.write_all(&head)?;
    out.write_all(payload)?;
    out.write_all(&end.hash.0)
}

fn chained(before: Digest, head: [u8; 5], payload: &[u8]) -> Digest {
    blake3::Hasher::new().update(&before.0).update(&head).update(payload).finalize().into()
}

pub(super) fn damaged(segments: &Segments, at: LogPosition, cause: &str) -> io::Error {
    let (path, entry) = (segments.path(at.segment), at.entries);
    let place = format!("{}, byte {}, after entry {entry}", path.display(), at.offset);
    io::Error::new(io::ErrorKind::InvalidData, format!("the reporting log is damaged at {place}: {cause}"))
}

/// A reader of the log's entries from a position on, which checks each hash.
pub(super) struct LogReader {
    segments: Segments,
    end: LogPosition,
    file: Option<BufReader<File>>,
}

impl LogReader {
    pub fn new(segments: Segments, after: LogPosition) -> Self {
        Self { segments, end: after, file: None }
    }

    /// After the last whole entry.
    pub fn end(&self) -> LogPosition {
        self.end
    }

    /// The next entry's fact and the place after it. Its attachment goes to `attachment`.
    pub fn next_entry(&mut self, attachment: &mut dyn Write) -> io::Result<Option<(Vec<u8>, LogPosition)>> {
        let mut at = self.end;
        loop {
            let file = match &mut self.file {
                Some(file) => file,
                closed => {
                    let mut file = self.segments.open(at.segment)?;
                    file.seek(SeekFrom::Start(at.offset))?;
                    closed.insert(BufReader::new(file))
                }
            };
            let mut frame = Vec::new();
            if file.take(5).read_to_end(&mut frame)? == 0 && at == self.end {
                if !self.has_next_segment() {
                    return Ok(None);
                }
                at = LogPosition { segment: at.segment + 1, offset: HEADER.len() as u64, ..at };
                (self.end, self.file) = (at, None);
                continue;
            }
            let head: [u8; 5] = frame.first_chunk().copied().unwrap_or_default();
            let len = u64::from(u32::from_be_bytes([head[1], head[2], head[3], head[4]])) + 32;
            let is_cut_short = (file.take(len).read_to_end(&mut frame)? as u64) < len;
            let parts = frame.get(5..).and_then(<[u8]>::split_last_chunk).filter(|_| !is_cut_short);
            let (payload, hash) = parts.ok_or_else(|| damaged(&self.segments, at, "the file ends inside an entry"))?;
            if chained(at.hash, head, payload).0 != *hash {
                return Err(damaged(&self.segments, at, "a frame does not match its hash"));
            }
            (at.hash, at.offset) = (Digest(*hash), at.offset + frame.len() as u64);
            if head[0] == FACT {
                self.end = LogPosition { entries: at.entries + 1, ..at };
                return Ok(Some((zstd::decode_all(payload)?, self.end)));
            }
            zstd::stream::copy_decode(payload, &mut *attachment)?;
        }
    }

    fn has_next_segment(&self) -> bool {
        self.end.segment < self.segments.last()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segment_path(folder: &Path, segment: u32) -> std::path::PathBuf {
        folder.join(crate::store::segment_name(segment))
    }

    fn append(log: &mut Log, text: &str) -> LogPosition {
        let attachment = Box::new(pieces(io::Cursor::new(text.repeat(3))));
        log.append(vec![NewEntry { attachment, fact: text.into() }]).unwrap()[0]
    }

    fn facts(log: &Log) -> Vec<String> {
        let (mut entries, mut facts) = (log.read_from(LogPosition::default()), Vec::new());
        loop {
            let mut attachment = Vec::new();
            let Some((fact, _)) = entries.next_entry(&mut attachment).unwrap() else { return facts };
            assert_eq!(attachment, fact.repeat(3));
            facts.push(String::from_utf8(fact).unwrap());
        }
    }

    #[test]
    fn a_crash_at_any_byte_of_an_entry_loses_only_that_entry() {
        let folder = tempfile::tempdir().unwrap();
        let (path, note) = (segment_path(folder.path(), 1), folder.path().join("synced"));
        let mut log = Log::open(folder.path(), None).unwrap();
        let first = append(&mut log, "first");
        let noted = fs::read(&note).unwrap();
        append(&mut log, "second");
        drop(log);
        let whole = fs::read(&path).unwrap();
        for len in first.offset as usize..=whole.len() {
            fs::write(&path, &whole[..len]).unwrap();
            fs::write(&note, &noted).unwrap();
            let mut log = Log::open(folder.path(), None).unwrap();
            append(&mut log, "third");
            let expected = if len == whole.len() { &["first", "second", "third"][..] } else { &["first", "third"] };
            assert_eq!(facts(&log), expected, "cut at {len}");
        }
    }

    #[test]
    fn any_changed_byte_is_found_and_nothing_is_cut_away() {
        let folder = tempfile::tempdir().unwrap();
        let path = segment_path(folder.path(), 1);
        let mut log = Log::open(folder.path(), None).unwrap();
        append(&mut log, "first");
        append(&mut log, "second");
        drop(log);
        let whole = fs::read(&path).unwrap();
        for at in 0..whole.len() {
            let mut changed = whole.clone();
            changed[at] ^= 1;
            fs::write(&path, &changed).unwrap();
            assert!(Log::open(folder.path(), None).and_then(|log| log.verify()).is_err(), "byte {at}");
            assert_eq!(fs::read(&path).unwrap(), changed);
        }
    }

    #[test]
    fn losing_an_acknowledged_entry_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = Log::open(folder.path(), None).unwrap();
        let first = append(&mut log, "first");
        append(&mut log, "second");
        drop(log);
        OpenOptions::new().write(true).open(segment_path(folder.path(), 1)).unwrap().set_len(first.offset).unwrap();
        assert!(Log::open(folder.path(), None).err().unwrap().to_string().contains("damaged"));
    }

    #[test]
    fn with_no_note_a_short_end_is_damage_and_stays() {
        let folder = tempfile::tempdir().unwrap();
        let end = append(&mut Log::open(folder.path(), None).unwrap(), "first");
        let file = OpenOptions::new().write(true).open(segment_path(folder.path(), 1)).unwrap();
        file.set_len(end.offset - 1).unwrap();
        fs::write(folder.path().join("synced"), "").unwrap();
        assert!(Log::open(folder.path(), None).err().unwrap().to_string().contains("damaged"));
        assert_eq!(file.metadata().unwrap().len(), end.offset - 1);
    }

    #[test]
    fn the_chain_runs_through_every_segment() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = Log { segment_bytes: 50, ..Log::open(folder.path(), None).unwrap() };
        for text in ["first", "second", "third"] {
            append(&mut log, text);
        }
        drop(log);
        let log = Log::open(folder.path(), None).unwrap();
        assert_eq!((facts(&log), log.end.segment), (["first", "second", "third"].map(String::from).into(), 3));
        fs::remove_file(segment_path(folder.path(), 2)).unwrap();
        assert!(log.verify().is_err());
    }

    #[test]
    fn a_failed_append_leaves_the_log_as_it_was() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = Log::open(folder.path(), None).unwrap();
        append(&mut log, "first");
        let mut unreadable = io::repeat(7).take(PIECE_BYTES + 1).chain(File::open(folder.path()).unwrap());
        let sound = NewEntry { attachment: Box::new(std::iter::empty()), fact: "of the same group".into() };
        let failing = NewEntry { attachment: Box::new(pieces(&mut unreadable)), fact: "never".into() };
        assert!(log.append(vec![sound, failing]).is_err());
        append(&mut log, "second");
        assert_eq!(facts(&log), ["first", "second"]);
    }

    #[test]
    fn one_folder_has_one_writer() {
        let folder = tempfile::tempdir().unwrap();
        let _first = Log::open(folder.path(), None).unwrap();
        assert_eq!(Log::open(folder.path(), None).err().unwrap().kind(), io::ErrorKind::ResourceBusy);
    }
}
