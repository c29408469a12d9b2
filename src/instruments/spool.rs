//! Records in a scratch file, each after its length, so that a large file is not held in memory between two slices.

use std::io::{self, Read, Write};

use serde::{Serialize, de::DeserializeOwned};

pub(super) fn write(spool: &mut impl Write, record: &impl Serialize) -> io::Result<()> {
    let bytes = postcard::to_stdvec(record).map_err(io::Error::other)?;
    spool.write_all(&(bytes.len() as u64).to_be_bytes())?;
    spool.write_all(&bytes)
}

/// Returns the next record, and the bytes that it took.
pub(super) fn read<T: DeserializeOwned>(spool: &mut impl Read) -> io::Result<(T, u64)> {
    let mut len = [0; 8];
    let mut bytes = Vec::with_capacity(1 << 10);
    spool.read_exact(&mut len)?;
    spool.take(u64::from_be_bytes(len)).read_to_end(&mut bytes)?;
    Ok((postcard::from_bytes(&bytes).map_err(io::Error::other)?, 8 + bytes.len() as u64))
}

/// Ends the writing, and returns the spool to be read from its start.
pub(super) fn reopen<F: Read + Write + io::Seek>(spool: io::BufWriter<F>) -> io::Result<io::BufReader<F>> {
    let mut file = spool.into_inner().map_err(io::Error::from)?;
    file.rewind()?;
    Ok(io::BufReader::new(file))
}
