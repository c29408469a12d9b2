//! Bytes that are compressed for the reporting log before the committer gets them.

use std::io::{self, Read};

use super::log::{AttachmentPiece, pieces};
use crate::scratch::{Extent, ScratchSpace, Spill};

/// A part ends once it has so many compressed bytes. Other files wait while one is written and synced.
const PART_BYTES: usize = 1 << 20;

/// An attachment's compressed pieces, in scratch space.
pub struct PackedBytes {
    payloads: Spill,
    pieces: Vec<Extent>,
}

/// Some successive pieces of an attachment that is too large for one entry of the log.
pub struct FilePart(Vec<AttachmentPiece>);

impl PackedBytes {
    pub(super) fn new(space: &ScratchSpace) -> Self {
        Self { payloads: Spill::new(space), pieces: Vec::new() }
    }

    pub(super) fn add_all(&mut self, content: impl Read) -> io::Result<()> {
        for piece in pieces(content) {
            self.pieces.push(self.payloads.append(&piece?.0)?);
        }
        Ok(())
    }

    /// Once compressed.
    pub(super) fn bytes(&self) -> u64 {
        self.payloads.bytes()
    }

    pub(super) fn fits_one_entry(&self) -> bool {
        self.bytes() <= PART_BYTES as u64
    }

    pub(super) fn pieces(&self) -> impl Iterator<Item = io::Result<AttachmentPiece>> {
        self.pieces.iter().map(|&extent| Ok(AttachmentPiece(self.payloads.read(extent)?.into_owned())))
    }

    /// Gives `take` the pieces in order, a part at a time.
    pub(super) fn each_part<E: From<io::Error>>(
        &self,
        mut take: impl FnMut(FilePart) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut part = Vec::new();
        let mut bytes_in_part = 0;
        for piece in self.pieces() {
            let piece = piece?;
            bytes_in_part += piece.0.len();
            part.push(piece);
            if bytes_in_part >= PART_BYTES {
                take(FilePart(std::mem::take(&mut part)))?;
                bytes_in_part = 0;
            }
        }
        if part.is_empty() { Ok(()) } else { take(FilePart(part)) }
    }
}

impl FilePart {
    pub(super) fn bytes(&self) -> u64 {
        self.0.iter().map(|piece| piece.0.len() as u64).sum()
    }

    pub(super) fn into_pieces(self) -> impl Iterator<Item = io::Result<AttachmentPiece>> {
        self.0.into_iter().map(Ok)
    }
}
