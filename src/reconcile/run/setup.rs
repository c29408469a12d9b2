//! What a run is given: its configuration when it begins, and its context with each call.

use super::working_set::WorkingSet;
use crate::{
    federation::{Content, MemberName, Roster, SecretKey, SignedPayload, Statement, wire::Hello},
    iso20022::LAYOUT_VERSION,
    reconcile::{
        Comparer, Rulebook,
        attachment::{Disclosure, MAX_DETAILS_IN_PAGE, MAX_LOOKUPS_IN_CHUNK},
    },
    reference::Reference,
    values::{Digest, WorkingDay, time::Timestamp},
};

/// The version of the working set's encoding. A run that was saved in another is begun again.
const WORKING_SET_VERSION: u32 = 1;

/// A member's settings for reconciliation: its name, its signing key, the rulebook and the batch sizes.
#[derive(Clone)]
pub struct RunConfig {
    pub name: MemberName,
    pub key: SecretKey,
    pub rulebook: Rulebook,
    pub batch_sizes: BatchSizes,
}

/// The numbers of derivatives that a run handles at a time.
///
/// A simulation makes these small, so that it often crosses the end of a batch.
#[derive(Debug, Clone, Copy)]
pub struct BatchSizes {
    /// Derivatives that one slice of work may compare. Between two slices the node answers its peers and its clients.
    pub slice: usize,
    /// Lookups in one gossip message.
    pub chunk: usize,
    /// Pairs in one response with details or results.
    pub page: usize,
}

/// The arguments that each call to a run takes: the storage to read, the current roster and the time.
#[derive(Clone, Copy)]
pub struct RunContext<'a> {
    pub working_set: &'a dyn WorkingSet,
    pub roster: &'a Roster,
    pub now: Timestamp,
}

/// The read-only inputs of one run: its day, configuration and reference data, and the comparer made from them.
pub(super) struct RunSetup {
    config: RunConfig,
    day: WorkingDay,
    reference: Reference,
    hello: Hello,
    comparer: Comparer,
    disclosure: Disclosure,
}

impl BatchSizes {
    /// Results in one slice. Giving one costs less than a comparison, and each slice costs a sync.
    pub(super) fn results(self) -> usize {
        self.slice.saturating_mul(2)
    }

    /// Keys that one slice indexes for the search for near misses. That reads no derivative.
    pub(super) fn indexed_keys(self) -> usize {
        self.slice.saturating_mul(8)
    }
}

impl Default for BatchSizes {
    fn default() -> Self {
        Self { slice: 250, chunk: MAX_LOOKUPS_IN_CHUNK, page: MAX_DETAILS_IN_PAGE }
    }
}

impl RunSetup {
    pub fn new(config: RunConfig, reference: Reference, day: WorkingDay) -> Self {
        let hello = config.rulebook.hello();
        let comparer = Comparer::new(&config.rulebook, day.date());
        let disclosure = Disclosure::new(&config.rulebook);
        Self { config, day, reference, hello, comparer, disclosure }
    }

    /// Returns this repository's name.
    pub fn name(&self) -> &MemberName {
        &self.config.name
    }

    pub fn day(&self) -> WorkingDay {
        self.day
    }

    pub fn rulebook(&self) -> &Rulebook {
        &self.config.rulebook
    }

    pub fn batch_sizes(&self) -> BatchSizes {
        self.config.batch_sizes
    }

    pub fn reference(&self) -> &Reference {
        &self.reference
    }

    pub fn hello(&self) -> Hello {
        self.hello
    }

    pub fn comparer(&self) -> &Comparer {
        &self.comparer
    }

    pub fn disclosure(&self) -> &Disclosure {
        &self.disclosure
    }

    /// Returns a digest of all that must be unchanged for a saved run to be resumed.
    pub fn fingerprint(&self) -> Digest {
        let versions = [WORKING_SET_VERSION, LAYOUT_VERSION, self.hello.protocol].map(u32::to_be_bytes);
        Digest::of(&[versions.as_flattened(), &self.hello.rulebook.0, self.name().as_str().as_bytes()].concat())
    }

    /// Signs `content` as this repository's statement of the run's day.
    pub fn sign(&self, content: Content, attachment: Vec<u8>) -> SignedPayload {
        let statement = Statement { author: self.name().clone(), day: self.day, content };
        SignedPayload { signed: statement.sign(&self.config.key), attachment }
    }
}
