//! The responses that a run gives to a peer. This is the only place where a derivative's details leave the repository
//! for another, and they go only to the repository whose own signed lookup mirrors the derivative's key (Article 3(2)).

use std::io;

use super::{
    setup::RunSetup,
    shared_pairs::SharedPairs,
    working_set::{self, WorkingSet},
};
use crate::{
    federation::{Content, Signed, SignedPayload, wire::Response},
    reconcile::attachment::{pack, pack_details},
    values::Digest,
};

/// A page of details ends early once its records take this much.
const MAX_PAGE_BYTES: usize = 4 << 20;
/// How often a peer may be sent each pair in a day. Responses get lost, and runs are repeated.
const TIMES_SERVED: u64 = 16;
/// How many pairs a peer may be sent besides.
const SPARE_SERVED: u64 = 100_000;

/// The maker of signed pages of details and results for one peer, which counts them against its daily quota.
#[derive(Default)]
pub(super) struct PageServer {
    /// The pairs whose details or results the peer has been sent.
    served: u64,
}

impl PageServer {
    /// Whether the peer has been sent all that it may be, given the number of pairs that we share.
    pub fn is_over_quota(&self, pairs: u64) -> bool {
        self.served > TIMES_SERVED * pairs + SPARE_SERVED
    }

    /// Returns the details of our sides, from pair number `first` on.
    pub fn details(&mut self, setup: &RunSetup, shared: &SharedPairs<'_>, first: u64) -> io::Result<Response> {
        let mut records = Vec::new();
        let mut bytes = 0;
        for number in shared.page(first) {
            let record = shared.our_side(number)?.record;
            bytes += record.bytes();
            records.push(record);
            if bytes > MAX_PAGE_BYTES {
                break;
            }
        }
        self.served += records.len() as u64;
        let page = pack_details(&records)?;
        let attachment = Digest::of(&page);
        let content = Content::Details { to: shared.peer().clone(), pairs: shared.count(), first, attachment };
        Ok(Response::Statement(setup.sign(content, page)))
    }

    /// Returns the lines of our results, from pair number `first` on.
    pub fn results(&mut self, setup: &RunSetup, shared: &SharedPairs<'_>, first: u64) -> io::Result<Response> {
        let lines = shared.lines(first)?;
        self.served += lines.count;
        let page = pack(&lines.text)?;
        let attachment = Digest::of(&page);
        let content = Content::Results { to: shared.peer().clone(), pairs: shared.count(), first, attachment };
        Ok(Response::Statement(setup.sign(content, page)))
    }
}

/// Returns one chunk of our lookups, if it has been made.
pub(super) fn lookups(setup: &RunSetup, working_set: &dyn WorkingSet, chunk: u32) -> io::Result<Response> {
    match working_set::chunk(working_set, setup.name(), chunk)? {
        Some(payload) => Ok(Response::Statement(payload)),
        None => Ok(Response::NotReady),
    }
}

/// Returns a manifest or a tally as a response.
pub(super) fn without_attachment(signed: &Signed) -> Response {
    Response::Statement(SignedPayload { signed: signed.clone(), attachment: Vec::new() })
}
