//! Who may see the items of a long pass, worked out once for each set of parties.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
};

use crate::{access::Access, derivative::Parties, values::Lei};

/// Audiences that are remembered. After that it begins anew.
const MAX_AUDIENCES: usize = 100_000;

/// A cache of who may see the data of one day, by the parties that a report names.
pub struct Audiences<'a> {
    access: Access<'a>,
    known: HashMap<Parties, Vec<Lei>>,
}

impl<'a> Audiences<'a> {
    pub fn new(access: Access<'a>) -> Self {
        Self { access, known: HashMap::new() }
    }

    pub fn of(&mut self, parties: Parties) -> io::Result<&[Lei]> {
        if self.known.len() == MAX_AUDIENCES {
            self.known.clear();
        }
        Ok(match self.known.entry(parties) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(self.access.audience(&parties)?.into_iter().collect()),
        })
    }
}
