//! All that a seed decides: the party, the scripts of the two worlds, and the party's probes.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{
    names::*,
    party::{Kind, Party},
    probes::Probes,
    script::Script,
    secrets, shared,
};

pub struct Plan {
    pub party: Party,
    pub worlds: [Script; 2],
    /// By day.
    pub probes: BTreeMap<u32, Probes>,
}

impl Plan {
    pub fn new(kind: Kind, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed << 8 | kind as u64);
        let party = Party::new(kind, seed, &mut rng);
        let worlds = secrets::added_to(shared::script(&party, &mut rng), &party, &mut rng);
        let mut probes = BTreeMap::new();
        for day in DAYS {
            probes.insert(day, Probes::new(&party, day, &worlds, &mut rng));
        }
        Self { party, worlds, probes }
    }
}
