//! A client's file as it was received, and as the reporting log will hold it.

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek},
    os::unix::fs::FileExt,
    path::Path,
};

use super::packed::PackedBytes;
use crate::{
    scratch::ScratchSpace,
    values::{Digest, Lei},
};

/// Bytes of one file as it is sent.
pub const MAX_FILE_BYTES: u64 = 4 << 30;

/// A received file that has not been parsed yet.
///
/// It is the node's own copy, since what is logged must be what was verified.
pub struct Upload {
    name: String,
    sender: Option<Lei>,
    digest: Digest,
    bytes: u64,
    copy: File,
}

impl Upload {
    pub fn copy(name: &str, sender: Option<Lei>, input: impl Read, scratch_folder: &Path) -> io::Result<Self> {
        let mut copy = tempfile::tempfile_in(scratch_folder)?;
        if io::copy(&mut input.take(MAX_FILE_BYTES + 1), &mut copy)? > MAX_FILE_BYTES {
            return Err(io::Error::new(
                io::ErrorKind::FileTooLarge,
                format!("the file is over {} GiB", MAX_FILE_BYTES >> 30),
            ));
        }
        Self::of(name, sender, copy)
    }

    /// Nobody else may be able to write to `copy`.
    pub fn of(name: &str, sender: Option<Lei>, mut copy: File) -> io::Result<Self> {
        copy.rewind()?;
        let digest = blake3::Hasher::new().update_reader(&mut copy)?.finalize().into();
        // The name comes back in XML, which cannot hold these.
        let name = name.replace(|c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}'), "?");
        Ok(Self { name, sender, digest, bytes: copy.stream_position()?, copy })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// With none, no permission will be checked.
    pub fn sender(&self) -> Option<Lei> {
        self.sender
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn file(&self) -> &File {
        &self.copy
    }

    pub fn into_file(self) -> File {
        self.copy
    }

    /// Compresses it for the log. It leaves the offset of `copy` alone, so another thread may parse that meanwhile.
    pub fn pack(&self, space: &ScratchSpace) -> io::Result<PackedBytes> {
        let mut packed = PackedBytes::new(space);
        packed.add_all(BufReader::new(ReadAt(&self.copy, 0)))?;
        Ok(packed)
    }
}

/// A reader of a file that keeps its own offset, and leaves the file's as it is.
struct ReadAt<'a>(&'a File, u64);

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&len| self.1 += len as u64)
    }
}
