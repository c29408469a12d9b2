//! What a run tells a peer that asks. This is the only place where a derivative's details leave the repository
//! for another, and they go only to the repository whose own signed lookup mirrors the derivative's key.

use std::io;

use super::{Exchange, ExchangeStep, Run, RunContext, RunCore, WorkingSet, working_set};
use crate::{
    federation::{
        Content, MemberName, SignedPayload,
        wire::{Framed, Request, Response},
    },
    reconcile::attachment::{pack, pack_details},
    values::Digest,
};

/// A page of details ends early once its records take this much.
const MAX_PAGE_BYTES: usize = 4 << 20;
/// A peer's quota for a day: each pair so many times, for lost responses and runs that are repeated, and these besides.
const TIMES_SERVED: u64 = 16;
const SPARE_SERVED: u64 = 100_000;

impl Run {
    /// `peer` is who the connection proves the asker to be. A run goes on answering after it has concluded,
    /// for peers that are slower.
    pub fn answer(&mut self, context: RunContext<'_>, peer: &MemberName, request: Request) -> io::Result<Response> {
        if !context.roster.repositories(context.now.date_naive()).any(|name| name == peer) {
            return Ok(Response::refused("only a repository of this day's roster may ask that"));
        }
        let manifest = matches!(request, Request::Manifest { .. }).then(|| self.state.manifest.clone()).flatten();
        let Some((exchange, core)) = self.exchange(context, peer) else { return Ok(Response::NotReady) };
        let bare = |signed| Response::Statement(SignedPayload { signed, attachment: Vec::new() });
        Ok(match request {
            Request::Manifest { day } if day == core.day => manifest.map_or(Response::NotReady, bare),
            Request::Lookups { day, chunk } if day == core.day => {
                match context.working_set.get(&working_set::chunk_at(&core.terms.name, chunk))? {
                    Some(bytes) => Response::Statement(SignedPayload::from_bytes(&bytes).map_err(io::Error::other)?),
                    None => Response::NotReady,
                }
            }
            Request::Details { day, first } if day == core.day => {
                exchange.see_at(ExchangeStep::Details);
                exchange.refusal().map_or_else(|| exchange.details(core, context.working_set, first), Ok)?
            }
            Request::Results { day, first } if day == core.day => {
                exchange.refusal().map_or_else(|| exchange.results(core, context.working_set, first), Ok)?
            }
            Request::Tally { day, signed } if day == core.day => {
                exchange.see_at(ExchangeStep::Tallies);
                match (exchange.take_tally(core, context, signed), exchange.comparing.our_tally.clone()) {
                    (_, None) if exchange.failure.is_some() => exchange.excuse(),
                    (Err(protocol_error), _) => Response::refused(protocol_error),
                    (_, Some(ours)) => bare(ours),
                    // There will be no tally, and this shows it why.
                    (_, None) if matches!(exchange.step, ExchangeStep::Narrowing | ExchangeStep::Disagreed) => {
                        exchange.details(core, context.working_set, u64::MAX)?
                    }
                    (_, None) => Response::NotReady,
                }
            }
            _ => Response::NotReady,
        })
    }

    /// A peer greets when its run begins, which may be anew.
    pub fn handle_greeting(&mut self, peer: &MemberName) {
        // Two that keep greeting each other must not hurry each other on.
        if let Some(exchange) =
            self.state.exchanges.get_mut(peer).filter(|exchange| exchange.step != ExchangeStep::Incompatible)
        {
            exchange.their_step = None;
            exchange.see_at(ExchangeStep::Greeting);
        }
    }
}

impl Exchange {
    /// Only a step forward hurries us. Otherwise two that are not ready would ask each other without a pause.
    fn see_at(&mut self, step: ExchangeStep) {
        if self.their_step < Some(step) {
            self.their_step = Some(step);
            self.backoff.hurry();
        }
    }

    fn excuse(&self) -> Response {
        self.failure.clone().map_or(Response::NotReady, |reason| Response::Ended { reason })
    }

    /// Why it gets no page of the pairs that we share.
    fn refusal(&self) -> Option<Response> {
        let Some(pairs) = self.matching.all_pairs() else { return Some(self.excuse()) };
        (self.served > TIMES_SERVED * pairs + SPARE_SERVED)
            .then(|| Response::refused("the asker is over its quota of pages"))
    }

    fn details(&mut self, core: &RunCore, working_set: &dyn WorkingSet, first: u64) -> io::Result<Response> {
        let (pairs, mut records, mut bytes) = (self.matching.pairs, Vec::new(), 0);
        let count = pairs.saturating_sub(first).min(core.terms.batch_sizes.page as u64);
        for side in working_set::shared_sides(working_set, &self.peer, first, count as usize) {
            let record = side?.record;
            bytes += record.bytes();
            records.push(record);
            if bytes > MAX_PAGE_BYTES {
                break;
            }
        }
        self.served += records.len() as u64;
        let page = pack_details(&records)?;
        let content = Content::Details { to: self.peer.clone(), pairs, first, attachment: Digest::of(&page) };
        Ok(Response::Statement(core.sign(content, page)))
    }

    fn results(&mut self, core: &RunCore, working_set: &dyn WorkingSet, first: u64) -> io::Result<Response> {
        let (count, lines) = self.lines(core, working_set, first)?;
        self.served += count;
        let (pairs, page) = (self.matching.pairs, pack(&lines)?);
        let content = Content::Results { to: self.peer.clone(), pairs, first, attachment: Digest::of(&page) };
        Ok(Response::Statement(core.sign(content, page)))
    }
}
