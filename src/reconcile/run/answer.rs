//! What a run tells a peer that asks. This is the only place where a derivative's details leave the repository
//! for another, and they go only to the repository whose own signed lookup mirrors the derivative's key.

use std::io;

use super::{Run, Surroundings, desk};
use crate::{
    federation::{
        Content, Name, Parcel,
        wire::{Framed, Request, Response},
    },
    reconcile::attachment::{MAX_DETAILS_IN_PAGE, pack_details},
    values::Digest,
};

/// A page of details ends early once its records take this much.
const MAX_PAGE_BYTES: usize = 4 << 20;

impl Run {
    /// `peer` is who the connection proves the asker to be. A run goes on answering after it has concluded,
    /// for peers that are slower.
    pub fn answer(&mut self, around: &mut Surroundings<'_>, peer: &Name, request: Request) -> io::Result<Response> {
        let is_repository = around.roster.repositories(around.now.date_naive()).any(|name| name == peer);
        let Some(exchange) = self.exchanges.get_mut(peer).filter(|_| is_repository) else {
            return Ok(Response::refused("only a repository of this day's roster may ask that"));
        };
        let seat = &mut self.seat;
        if around.now >= seat.day.midnight() {
            return Ok(Response::NotReady);
        }
        let is_of_today =
            matches!(request, Request::Details { day, .. } | Request::Tally { day, .. } if day == seat.day);
        let parcel =
            match request {
                Request::Manifest { day } if day == seat.day => self.manifest.clone(),
                Request::Lookups { day, chunk } if day == seat.day => {
                    let stored = around.desk.get(&desk::chunk_at(&seat.name, chunk))?;
                    stored.map(|bytes| Parcel::from_bytes(&bytes).map_err(io::Error::other)).transpose()?
                }
                Request::Details { day, first } if day == seat.day => match exchange.pairs() {
                    Some(pairs) if first >= pairs => return Ok(Response::refused(format!("we share {pairs} pairs"))),
                    Some(pairs) => {
                        exchange.schedule.hurry();
                        let (mut records, mut bytes) = (Vec::new(), 0);
                        for number in (first..pairs).take(MAX_DETAILS_IN_PAGE) {
                            let record = desk::shared_side(around.desk, peer, number)?.record;
                            bytes += record.bytes();
                            records.push(record);
                            if bytes > MAX_PAGE_BYTES {
                                break;
                            }
                        }
                        let page = pack_details(&records)?;
                        Some(seat.sign(
                            Content::Details { to: peer.clone(), pairs, first, attachment: Digest::of(&page) },
                            page,
                        ))
                    }
                    None => None,
                },
                Request::Tally { day, signed } if day == seat.day => {
                    if let Err(distrust) = exchange.take_tally(seat, around, signed) {
                        return Ok(Response::refused(distrust));
                    }
                    exchange.tally().map(|signed| Parcel { signed: signed.clone(), attachment: Vec::new() })
                }
                _ => None,
            };
        Ok(match (parcel, &exchange.failure) {
            (Some(parcel), _) => Response::Statement(parcel),
            (None, Some(reason)) if is_of_today => Response::Ended { reason: reason.clone() },
            (None, _) => Response::NotReady,
        })
    }
}
