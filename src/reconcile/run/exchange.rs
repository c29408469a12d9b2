//! The run with one peer: what to ask it next, what its answers mean, and what is held against it.

use std::{collections::BTreeSet, io};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Desk, Output, Schedule, Seat, Surroundings, details::Comparing, lookups::Matching, narrowing::Narrowing};
use crate::{
    federation::{
        Cause, Content, Name, Parcel, Signed,
        wire::{Hello, Request, Response},
    },
    reconcile::{Discrepancy, Disputed},
    values::{Uti, excerpt, time::Timestamp},
};

#[derive(Serialize, Deserialize)]
pub(super) struct Exchange {
    pub peer: Name,
    pub step: Step,
    #[serde(skip)]
    pub schedule: Schedule,
    pub matching: Matching,
    pub comparing: Comparing,
    pub narrowing: Option<Narrowing>,
    pub held_twice: Disputed,
    held_twice_reported: u64,
    /// The causes of the discrepancies that this exchange has found.
    found: BTreeSet<Cause>,
    /// Why the exchange failed.
    pub failure: Option<String>,
    /// What the peer said to our last request, if it answered and gave nothing.
    #[serde(skip)]
    excuse: Option<String>,
    /// The furthest that the peer's requests have shown it to be.
    #[serde(skip)]
    pub their_step: Option<Step>,
    /// The derivatives whose details or results it has been sent.
    #[serde(skip)]
    pub served: u64,
}

/// What is awaited from a peer, or from `confirmed` on how the exchange ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Greeting,
    Lookups,
    Details,
    Tallies,
    Confirmed,
    /// The two differ, and the derivatives concerned are being sought.
    Narrowing,
    Disagreed,
    /// It has another protocol or rulebook, and is greeted again now and then.
    Incompatible,
    Failed,
}

impl Exchange {
    pub fn new(peer: Name) -> Self {
        Self {
            peer,
            step: Step::Greeting,
            schedule: Schedule::default(),
            matching: Matching::default(),
            comparing: Comparing::default(),
            narrowing: None,
            held_twice: Disputed::default(),
            held_twice_reported: 0,
            found: BTreeSet::new(),
            failure: None,
            excuse: None,
            their_step: None,
            served: 0,
        }
    }

    pub fn resume(&mut self, seat: &mut Seat, desk: &dyn Desk) -> io::Result<()> {
        if self.step == Step::Details { self.rehash(seat, desk) } else { Ok(()) }
    }

    /// Results need not wait for it.
    pub fn is_settled(&self) -> bool {
        self.step >= Step::Confirmed
    }

    pub fn has_resolved(&self, cause: Cause) -> bool {
        let lasts = match cause {
            Cause::HeldTwice => self.held_twice.count > 0,
            Cause::Contradiction => self.found.contains(&cause),
            _ => false,
        };
        self.step == Step::Confirmed && !lasts
    }

    pub fn next_request_at(&self) -> Option<Timestamp> {
        let has_request = match self.step {
            Step::Lookups => !self.matching.has_all(),
            Step::Confirmed | Step::Disagreed | Step::Failed => false,
            _ => true,
        };
        self.schedule.due().filter(|_| has_request)
    }

    pub fn ask_if_due(&mut self, seat: &mut Seat, now: Timestamp) {
        if self.next_request_at().is_none_or(|due| now < due) {
            return;
        }
        let day = seat.day;
        let request = match (self.step, &self.comparing.our_tally, &self.narrowing) {
            (Step::Greeting | Step::Incompatible, ..) => Request::Hello(seat.hello),
            (Step::Lookups, ..) => match self.matching.missing_chunk() {
                Some(chunk) => Request::Lookups { day, chunk },
                None => Request::Manifest { day },
            },
            (_, _, Some(narrowing)) => Request::Results { day, first: narrowing.read() },
            (_, None, _) => Request::Details { day, first: self.comparing.compared },
            (_, Some(signed), _) => Request::Tally { day, signed: signed.clone() },
        };
        self.schedule.asked();
        seat.outputs.push_back(Output::Ask(self.peer.clone(), request));
    }

    /// Returns each derivative whose other side another peer holds too, with that peer.
    pub fn take_response(
        &mut self,
        seat: &mut Seat,
        around: Surroundings<'_>,
        response: Option<Response>,
    ) -> io::Result<Vec<(Name, Uti)>> {
        self.schedule.answered(around.now);
        self.excuse = None;
        match response {
            Some(Response::Hello(hello)) if matches!(self.step, Step::Greeting | Step::Incompatible) => {
                self.take_hello(seat, hello, Vec::new());
            }
            Some(Response::NotReady) => self.excuse = Some("it was not ready".into()),
            Some(Response::Refused { reason }) => self.excuse = Some(format!("it refused with {:?}", excerpt(&reason))),
            Some(Response::Ended { reason }) if !self.is_settled() => {
                self.fail(
                    seat,
                    Cause::EndedByPeer,
                    format!("it ended the exchange with {:?}", excerpt(&reason)),
                    Vec::new(),
                );
            }
            Some(Response::Statement(parcel)) => match parcel.open(around.roster) {
                Ok(statement) if statement.author == self.peer && statement.day == seat.day => {
                    return self.take_statement(seat, around, statement.content, parcel);
                }
                Ok(_) => self.reject(seat, "it answered with a statement of another author or day", parcel),
                Err(distrust) => self.fail(seat, Cause::Invalid, distrust, Vec::new()),
            },
            _ => {}
        }
        Ok(Vec::new())
    }

    pub fn take_hello(&mut self, seat: &mut Seat, theirs: Hello, evidence: Vec<Signed>) {
        let ours = seat.hello;
        let (cause, detail) = if theirs.protocol != ours.protocol {
            (Cause::OtherProtocol, format!("it speaks protocol {}, and we speak {}", theirs.protocol, ours.protocol))
        } else if theirs.rulebook != ours.rulebook {
            (Cause::OtherRulebook, format!("its rulebook is {}, and ours is {}", theirs.rulebook, ours.rulebook))
        } else {
            return self.move_to(Step::Lookups);
        };
        self.step = Step::Incompatible;
        self.note(seat, cause, detail, evidence);
    }

    /// Gossip may have overtaken a response, so a statement counts for what it is, not for what was asked.
    fn take_statement(
        &mut self,
        seat: &mut Seat,
        around: Surroundings<'_>,
        content: Content,
        parcel: Parcel,
    ) -> io::Result<Vec<(Name, Uti)>> {
        match content {
            Content::Lookups { .. } | Content::Manifest { .. } => {
                if self.keep_lookups(seat, content, parcel) {
                    self.schedule.hurry();
                }
            }
            Content::Details { to, .. } | Content::Results { to, .. } if to != seat.terms.name => {
                self.reject(seat, format!("it sent what is meant for {to}"), parcel);
            }
            Content::Details { pairs, .. }
                if matches!(self.step, Step::Details | Step::Tallies) && pairs != self.matching.pairs =>
            {
                self.dispute_pairs(seat, pairs, parcel.signed);
            }
            Content::Details { first, .. } if self.step == Step::Details && first == self.comparing.compared => {
                return self.compare_details(seat, around, parcel);
            }
            Content::Results { first, .. } => self.narrow(seat, around.desk, first, parcel)?,
            Content::Tally { .. } => {
                if let Err(distrust) = self.take_tally(seat, around, parcel.signed.clone()) {
                    self.reject(seat, distrust, parcel);
                }
            }
            _ => self.excuse = Some("it sent what was not asked for".into()),
        }
        Ok(Vec::new())
    }

    /// Results go out without the peer, or midnight has come. Until then the exchange goes on.
    pub fn stop_waiting(&mut self, seat: &mut Seat) {
        self.report_held_twice(seat);
        let awaited = match self.step {
            Step::Greeting => "greeting",
            Step::Lookups => "lookups",
            Step::Details => "details",
            Step::Tallies => "tally",
            _ => return,
        };
        let cause =
            if self.step == Step::Details && self.excuse.is_some() { Cause::Withheld } else { Cause::Unreachable };
        let excuse = self.excuse.as_ref().map(|excuse| format!(": {excuse}")).unwrap_or_default();
        let evidence = self.matching.signed_manifest().into_iter().chain(&self.comparing.our_tally).cloned().collect();
        self.note(seat, cause, format!("its {awaited} had not come at the cut-off{excuse}"), evidence);
    }

    pub fn report_held_twice(&mut self, seat: &mut Seat) {
        let count = self.held_twice.count;
        if std::mem::replace(&mut self.held_twice_reported, count) != count {
            let detail = format!("sides that it holds are also held here or at a third repository: {count}");
            let evidence = self.matching.signed_manifest().cloned().into_iter().collect();
            let found = Discrepancy::new(seat.day, &self.peer, Cause::HeldTwice, detail, evidence);
            seat.outputs.push_back(Output::Discrepancy(Discrepancy { derivatives: self.held_twice.clone(), ..found }));
        }
    }

    pub fn move_to(&mut self, step: Step) {
        self.step = step;
        self.schedule.hurry();
    }

    /// Only the first of each cause, so that no peer can fill the log. True if this is it.
    pub fn note(&mut self, seat: &mut Seat, cause: Cause, detail: impl ToString, evidence: Vec<Signed>) -> bool {
        let is_first = self.found.insert(cause);
        if is_first {
            seat.outputs
                .push_back(Output::Discrepancy(Discrepancy::new(seat.day, &self.peer, cause, detail, evidence)));
        }
        is_first
    }

    /// Ends the exchange for the day. What is countersigned stays so.
    pub fn fail(&mut self, seat: &mut Seat, cause: Cause, detail: impl ToString, evidence: Vec<Signed>) {
        match self.step {
            Step::Confirmed | Step::Disagreed | Step::Failed => return,
            Step::Narrowing => self.step = Step::Disagreed,
            _ => (self.step, self.failure) = (Step::Failed, Some(detail.to_string())),
        }
        self.note(seat, cause, detail, evidence);
    }

    /// The same for a statement that is signed and breaks the protocol.
    pub fn reject(&mut self, seat: &mut Seat, detail: impl ToString, parcel: Parcel) {
        let before = self.step;
        self.fail(seat, Cause::Invalid, detail, vec![parcel.signed.clone()]);
        seat.outputs.extend((self.step != before).then_some(Output::Exhibit(parcel)));
    }
}
