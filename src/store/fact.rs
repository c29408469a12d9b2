//! What the reporting log holds. Its JSON is a stored format: keys and kinds may be added, and never changed.

use serde::{Deserialize, Serialize};

use crate::{
    federation::{Confirmation, Confirmed, Signed},
    reconcile::{Discrepancy, Outcome, run::Summary},
    values::{Digest, WorkingDay, time::Timestamp},
    verify::Verdict,
};

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Entry {
    pub at: Timestamp,
    pub fact: Fact,
}

/// A run is known by the number of the entry that began it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    /// The attachment is the file as it was received.
    Submission {
        name: String,
        digest: Digest,
        documents: Vec<Verified>,
    },
    Roster {
        number: u64,
        signed: Signed,
    },
    RunBegun {
        day: WorkingDay,
        rulebook: Digest,
    },
    /// The attachment is the chunk of lookups that the peer signed.
    Claim {
        run: u64,
        signed: Signed,
    },
    Confirmation {
        confirmed: Confirmed,
        confirmation: Box<Confirmation>,
    },
    Discrepancy {
        run: u64,
        discrepancy: Discrepancy,
    },
    Results {
        run: u64,
        outcomes: Vec<Outcome>,
    },
    RunConcluded {
        run: u64,
        summary: Summary,
    },
    RunMissed {
        run: u64,
    },
    /// The results are in the outbox, under these paths.
    ResultsSent {
        run: u64,
        files: Vec<String>,
    },
}

/// The verdicts on one document of a file. Each of its `reports` that is not listed was accepted.
#[derive(Debug, Serialize, Deserialize)]
pub struct Verified {
    pub member: Option<String>,
    pub reports: usize,
    pub rejected: Vec<Verdict>,
}
