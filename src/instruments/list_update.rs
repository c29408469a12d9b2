//! Changes a member's list as a delta says. The consolidator reads its own deltas just as its followers do.

use std::io::{self, BufReader, BufWriter};

use super::{
    Instrument, InstrumentContext, InstrumentStep, ListChange, PackedInstruments, ScratchFile, read_publication, spool,
};

/// The changes of one part of a delta, which go into the list a slice at a time. To make them twice does no harm.
pub(super) struct ListUpdate<F> {
    changes: BufReader<F>,
    left: usize,
}

impl<F: ScratchFile> ListUpdate<F> {
    /// Reads the whole file, since nothing is taken from one that has a fault.
    pub fn begin(at: &mut InstrumentContext<'_, F>, mut delta: F) -> io::Result<Self> {
        let mut changes = BufWriter::new(at.storage_mut().scratch_file()?);
        let mut left = 0;
        delta.rewind()?;
        read_publication(delta, &mut |change, instrument| {
            left += 1;
            spool::write(&mut changes, &(change, instrument))
        })?;
        Ok(Self { changes: spool::reopen(changes)?, left })
    }

    /// Records one slice. Returns whether it was the last.
    pub fn step(&mut self, at: &mut InstrumentContext<'_, F>, slice: usize) -> io::Result<bool> {
        let (mut changes, mut records) = (Vec::new(), Vec::new());
        while self.left > 0 && records.len() < slice {
            let ((change, instrument), _) = spool::read::<(ListChange, Instrument)>(&mut self.changes)?;
            changes.push(change);
            records.push(instrument);
            self.left -= 1;
        }
        at.record(InstrumentStep::Listed { changes, records: PackedInstruments::of(&records) })?;
        Ok(self.left == 0)
    }
}
