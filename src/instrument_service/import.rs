//! Changes a node's list of instruments as a file that its operator imports says.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Seek},
};

use crate::{
    instruments::{InstrumentStep, ListChange, PackedInstruments, read_publication},
    values::EntryNumber,
};

/// Records in one entry of the log.
const RECORDS_IN_ENTRY: usize = 2_000;

/// Nothing is taken from a file that has a fault. Returns the number of each kind of change.
pub fn import_instruments(
    mut file: File,
    mut record: impl FnMut(InstrumentStep) -> io::Result<EntryNumber>,
) -> io::Result<BTreeMap<ListChange, u64>> {
    file.rewind()?;
    read_publication(&mut file, &mut |_, _| Ok(()))?;
    file.rewind()?;
    let mut counts = BTreeMap::new();
    let mut changes = Vec::new();
    let mut records = Vec::new();
    let mut list = |changes: &mut Vec<_>, records: &mut Vec<_>| {
        record(InstrumentStep::Listed {
            changes: std::mem::take(changes),
            records: PackedInstruments::of(&std::mem::take(records)),
        })
        .map(drop)
    };
    read_publication(file, &mut |change, instrument| {
        *counts.entry(change).or_default() += 1;
        changes.push(change);
        records.push(instrument);
        if records.len() == RECORDS_IN_ENTRY { list(&mut changes, &mut records) } else { Ok(()) }
    })?;
    list(&mut changes, &mut records).map(|()| counts)
}
