//! Room for what grows with a file: memory up to a limit, and beyond it a temporary file that has no name.

use std::{borrow::Cow, fs::File, io, os::unix::fs::FileExt, path::PathBuf};

/// Bytes are written to the disk in pieces of about this size.
const WRITE_BYTES: usize = 1 << 20;

/// Where a [`Spill`] keeps its bytes, and how much room it may take there.
#[derive(Debug, Clone)]
pub struct ScratchSpace {
    pub folder: PathBuf,
    /// So many bytes stay in memory. Only those after them go to the disk.
    pub memory_bytes: usize,
    /// Writing fails rather than leave less of the disk free.
    pub keep_free_bytes: u64,
}

/// A run of bytes that only grows at its end, and that any number of threads can read.
pub struct Spill {
    space: ScratchSpace,
    /// The bytes are those of `head`, then those of `file`, then those of `tail`.
    head: Vec<u8>,
    file: Option<File>,
    bytes_in_file: u64,
    tail: Vec<u8>,
}

/// The place of some bytes in a [`Spill`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub len: usize,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.start + self.len as u64
    }
}

impl Spill {
    pub fn new(space: &ScratchSpace) -> Self {
        Self { space: space.clone(), head: Vec::new(), file: None, bytes_in_file: 0, tail: Vec::new() }
    }

    pub fn bytes(&self) -> u64 {
        self.head.len() as u64 + self.bytes_in_file + self.tail.len() as u64
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<Extent> {
        let extent = Extent { start: self.bytes(), len: bytes.len() };
        if extent.end() <= self.space.memory_bytes as u64 && extent.start == self.head.len() as u64 {
            if self.head.len() >= WRITE_BYTES {
                // Growing step by step would copy it again and again. Pages that are never written cost nothing.
                self.head.reserve_exact(self.space.memory_bytes - self.head.len());
            }
            self.head.extend_from_slice(bytes);
        } else {
            self.tail.extend_from_slice(bytes);
            if self.tail.len() >= WRITE_BYTES {
                self.write_tail().map_err(|error| {
                    io::Error::new(
                        error.kind(),
                        format!("a temporary file in {}: {error}", self.space.folder.display()),
                    )
                })?;
            }
        }
        Ok(extent)
    }

    fn write_tail(&mut self) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile_in(&self.space.folder)?),
        };
        let disk = rustix::fs::fstatvfs(file)?;
        if disk.f_bavail.saturating_mul(disk.f_frsize) < self.space.keep_free_bytes + self.tail.len() as u64 {
            return Err(io::ErrorKind::StorageFull.into());
        }
        file.write_all_at(&self.tail, self.bytes_in_file)?;
        self.bytes_in_file += self.tail.len() as u64;
        self.tail.clear();
        Ok(())
    }

    /// Drops all but the first so many bytes.
    pub fn truncate(&mut self, bytes: u64) {
        self.head.truncate(bytes.min(self.head.len() as u64) as usize);
        let after_head = bytes - self.head.len() as u64;
        self.bytes_in_file = self.bytes_in_file.min(after_head);
        self.tail.truncate((after_head - self.bytes_in_file) as usize);
    }

    pub fn read(&self, extent: Extent) -> io::Result<Cow<'_, [u8]>> {
        if extent.end() > self.bytes() {
            return Err(io::Error::other("a read goes beyond the end of the scratch data"));
        }
        let file_start = self.head.len() as u64;
        if extent.end() <= file_start {
            return Ok(Cow::Borrowed(&self.head[extent.start as usize..extent.end() as usize]));
        }
        let tail_start = file_start + self.bytes_in_file;
        let mut bytes = Vec::with_capacity(extent.len);
        bytes.extend_from_slice(&self.head[extent.start.min(file_start) as usize..]);
        let [from, until] = [extent.start, extent.end()].map(|at| at.clamp(file_start, tail_start) - file_start);
        if let Some(file) = &self.file {
            let of_head = bytes.len();
            bytes.resize(of_head + (until - from) as usize, 0);
            file.read_exact_at(&mut bytes[of_head..], from)?;
        }
        let [from, until] = [extent.start, extent.end()].map(|at| at.saturating_sub(tail_start) as usize);
        bytes.extend_from_slice(&self.tail[from..until]);
        Ok(Cow::Owned(bytes))
    }
}

impl ScratchSpace {
    /// The system's folder for temporary files, which `TMPDIR` names.
    pub fn of_system(memory_bytes: usize) -> Self {
        Self { folder: std::env::temp_dir(), memory_bytes, keep_free_bytes: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_stretch_reads_as_it_was_written_across_memory_and_disk_and_after_a_cut() {
        let mut dice = fastrand::Rng::with_seed(1);
        let mut spill = Spill::new(&ScratchSpace::of_system(700_000));
        let mut expected = Vec::new();
        for round in 0..200 {
            if round % 37 == 36 {
                expected.truncate(dice.usize(..=expected.len()));
                spill.truncate(expected.len() as u64);
            }
            let mut bytes = vec![0; dice.usize(..150_000)];
            dice.fill(&mut bytes);
            assert_eq!(spill.append(&bytes).unwrap(), Extent { start: expected.len() as u64, len: bytes.len() });
            expected.extend(bytes);
            let start = dice.usize(..=expected.len());
            let len = dice.usize(..=expected.len() - start);
            assert!(*spill.read(Extent { start: start as u64, len }).unwrap() == expected[start..start + len]);
            assert!(spill.head.len() <= 700_000 && spill.tail.len() < WRITE_BYTES);
        }
        assert!(spill.file.is_some());
        assert!(spill.read(Extent { start: spill.bytes(), len: 1 }).is_err());
    }

    #[test]
    fn it_leaves_the_room_on_the_disk_that_it_was_told_to() {
        let space = ScratchSpace { keep_free_bytes: u64::MAX / 2, ..ScratchSpace::of_system(0) };
        let error = Spill::new(&space).append(&vec![0; WRITE_BYTES]).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }
}
