//! The run with one peer: what to ask it next, what its answers mean, and what is held against it.

use std::{collections::BTreeSet, io};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Backoff, RunContext, RunCore, RunOutput, WorkingSet, details::Comparing, lookups::Matching, narrowing::Narrowing,
};
use crate::{
    federation::{
        CaseCause, Content, MemberName, Signed, SignedPayload,
        wire::{Hello, Request, Response},
    },
    reconcile::{Discrepancy, Disputed},
    values::{Uti, excerpt, time::Timestamp},
};

#[derive(Serialize, Deserialize)]
pub(super) struct Exchange {
    pub peer: MemberName,
    pub step: ExchangeStep,
    #[serde(skip)]
    pub backoff: Backoff,
    pub matching: Matching,
    pub comparing: Comparing,
    pub narrowing: Option<Narrowing>,
    pub held_twice: Disputed,
    held_twice_reported: u64,
    /// The causes of the discrepancies that this exchange has found.
    found: BTreeSet<CaseCause>,
    /// Why the exchange failed.
    pub failure: Option<String>,
    /// What the peer said to our last request, if it answered and gave nothing.
    #[serde(skip)]
    excuse: Option<String>,
    /// The furthest that the peer's requests have shown it to be.
    #[serde(skip)]
    pub their_step: Option<ExchangeStep>,
    /// The derivatives whose details or results it has been sent.
    #[serde(skip)]
    pub served: u64,
}

/// What is awaited from a peer, or from `confirmed` on how the exchange ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "Step")]
pub enum ExchangeStep {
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
    pub fn new(peer: MemberName) -> Self {
        Self {
            peer,
            step: ExchangeStep::Greeting,
            backoff: Backoff::default(),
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

    pub fn resume(&mut self, core: &mut RunCore, working_set: &dyn WorkingSet) -> io::Result<()> {
        if self.step == ExchangeStep::Details { self.rehash(core, working_set) } else { Ok(()) }
    }

    /// Results need not wait for it.
    pub fn is_finished(&self) -> bool {
        self.step >= ExchangeStep::Confirmed
    }

    pub fn has_resolved(&self, cause: CaseCause) -> bool {
        let lasts = match cause {
            CaseCause::HeldTwice => self.held_twice.count > 0,
            CaseCause::Contradiction => self.found.contains(&cause),
            _ => false,
        };
        self.step == ExchangeStep::Confirmed && !lasts
    }

    pub fn next_request_at(&self) -> Option<Timestamp> {
        let has_request = match self.step {
            ExchangeStep::Lookups => !self.matching.has_all(),
            ExchangeStep::Confirmed | ExchangeStep::Disagreed | ExchangeStep::Failed => false,
            _ => true,
        };
        self.backoff.due().filter(|_| has_request)
    }

    pub fn ask_if_due(&mut self, core: &mut RunCore, now: Timestamp) {
        if self.next_request_at().is_none_or(|due| now < due) {
            return;
        }
        let day = core.day;
        let request = match (self.step, &self.comparing.our_tally, &self.narrowing) {
            (ExchangeStep::Greeting | ExchangeStep::Incompatible, ..) => Request::Hello(core.hello),
            (ExchangeStep::Lookups, ..) => match self.matching.missing_chunk() {
                Some(chunk) => Request::Lookups { day, chunk },
                None => Request::Manifest { day },
            },
            (_, _, Some(narrowing)) => Request::Results { day, first: narrowing.read() },
            (_, None, _) => Request::Details { day, first: self.comparing.compared },
            (_, Some(signed), _) => Request::Tally { day, signed: signed.clone() },
        };
        self.backoff.asked();
        core.outputs.push_back(RunOutput::Ask(self.peer.clone(), request));
    }

    /// Returns each derivative whose other side another peer holds too, with that peer.
    pub fn take_response(
        &mut self,
        core: &mut RunCore,
        context: RunContext<'_>,
        response: Option<Response>,
    ) -> io::Result<Vec<(MemberName, Uti)>> {
        self.backoff.answered(context.now);
        self.excuse = None;
        match response {
            Some(Response::Hello(hello))
                if matches!(self.step, ExchangeStep::Greeting | ExchangeStep::Incompatible) =>
            {
                self.take_hello(core, hello, Vec::new());
            }
            Some(Response::NotReady) => self.excuse = Some("it was not ready".into()),
            Some(Response::Refused { reason }) => self.excuse = Some(format!("it refused with {:?}", excerpt(&reason))),
            Some(Response::Ended { reason }) if !self.is_finished() => {
                self.fail(
                    core,
                    CaseCause::EndedByPeer,
                    format!("it ended the exchange with {:?}", excerpt(&reason)),
                    Vec::new(),
                );
            }
            Some(Response::Statement(payload)) => match payload.open(context.roster) {
                Ok(statement) if statement.author == self.peer && statement.day == core.day => {
                    return self.take_statement(core, context, statement.content, payload);
                }
                Ok(_) => self.reject(core, "it answered with a statement of another author or day", payload),
                Err(protocol_error) => self.fail(core, CaseCause::Invalid, protocol_error, Vec::new()),
            },
            _ => {}
        }
        Ok(Vec::new())
    }

    pub fn take_hello(&mut self, core: &mut RunCore, theirs: Hello, evidence: Vec<Signed>) {
        let ours = core.hello;
        let (cause, detail) = if theirs.protocol != ours.protocol {
            (
                CaseCause::OtherProtocol,
                format!("it speaks protocol {}, and we speak {}", theirs.protocol, ours.protocol),
            )
        } else if theirs.rulebook != ours.rulebook {
            (CaseCause::OtherRulebook, format!("its rulebook is {}, and ours is {}", theirs.rulebook, ours.rulebook))
        } else {
            return self.move_to(ExchangeStep::Lookups);
        };
        self.step = ExchangeStep::Incompatible;
        self.note(core, cause, detail, evidence);
    }

    /// Gossip may have overtaken a response, so a statement counts for what it is, not for what was asked.
    fn take_statement(
        &mut self,
        core: &mut RunCore,
        context: RunContext<'_>,
        content: Content,
        payload: SignedPayload,
    ) -> io::Result<Vec<(MemberName, Uti)>> {
        match content {
            Content::Lookups { .. } | Content::Manifest { .. } => {
                if self.keep_lookups(core, content, payload) {
                    self.backoff.hurry();
                }
            }
            Content::Details { to, .. } | Content::Results { to, .. } if to != core.terms.name => {
                self.reject(core, format!("it sent what is meant for {to}"), payload);
            }
            Content::Details { pairs, .. }
                if matches!(self.step, ExchangeStep::Details | ExchangeStep::Tallies)
                    && pairs != self.matching.pairs =>
            {
                self.dispute_pairs(core, pairs, payload.signed);
            }
            Content::Details { first, .. }
                if self.step == ExchangeStep::Details && first == self.comparing.compared =>
            {
                return self.compare_details(core, context, payload);
            }
            Content::Results { first, .. } => self.narrow(core, context.working_set, first, payload)?,
            Content::Tally { .. } => {
                if let Err(protocol_error) = self.take_tally(core, context, payload.signed.clone()) {
                    self.reject(core, protocol_error, payload);
                }
            }
            _ => self.excuse = Some("it sent what was not asked for".into()),
        }
        Ok(Vec::new())
    }

    /// Results go out without the peer, or midnight has come. Until then the exchange goes on.
    pub fn stop_waiting(&mut self, core: &mut RunCore) {
        self.report_held_twice(core);
        let awaited = match self.step {
            ExchangeStep::Greeting => "greeting",
            ExchangeStep::Lookups => "lookups",
            ExchangeStep::Details => "details",
            ExchangeStep::Tallies => "tally",
            _ => return,
        };
        let cause = if self.step == ExchangeStep::Details && self.excuse.is_some() {
            CaseCause::Withheld
        } else {
            CaseCause::Unreachable
        };
        let excuse = self.excuse.as_ref().map(|excuse| format!(": {excuse}")).unwrap_or_default();
        let evidence = self.matching.signed_manifest().into_iter().chain(&self.comparing.our_tally).cloned().collect();
        self.note(core, cause, format!("its {awaited} had not come at the cut-off{excuse}"), evidence);
    }

    pub fn report_held_twice(&mut self, core: &mut RunCore) {
        let count = self.held_twice.count;
        if std::mem::replace(&mut self.held_twice_reported, count) != count {
            let detail = format!("sides that it holds are also held here or at a third repository: {count}");
            let evidence = self.matching.signed_manifest().cloned().into_iter().collect();
            let found = Discrepancy::new(core.day, &self.peer, CaseCause::HeldTwice, detail, evidence);
            core.outputs
                .push_back(RunOutput::Discrepancy(Discrepancy { derivatives: self.held_twice.clone(), ..found }));
        }
    }

    pub fn move_to(&mut self, step: ExchangeStep) {
        self.step = step;
        self.backoff.hurry();
    }

    /// Only the first of each cause, so that no peer can fill the log. True if this is it.
    pub fn note(&mut self, core: &mut RunCore, cause: CaseCause, detail: impl ToString, evidence: Vec<Signed>) -> bool {
        let is_first = self.found.insert(cause);
        if is_first {
            core.outputs
                .push_back(RunOutput::Discrepancy(Discrepancy::new(core.day, &self.peer, cause, detail, evidence)));
        }
        is_first
    }

    /// Ends the exchange for the day. What is countersigned stays so.
    pub fn fail(&mut self, core: &mut RunCore, cause: CaseCause, detail: impl ToString, evidence: Vec<Signed>) {
        match self.step {
            ExchangeStep::Confirmed | ExchangeStep::Disagreed | ExchangeStep::Failed => return,
            ExchangeStep::Narrowing => self.step = ExchangeStep::Disagreed,
            _ => (self.step, self.failure) = (ExchangeStep::Failed, Some(detail.to_string())),
        }
        self.note(core, cause, detail, evidence);
    }

    /// The same for a statement that is signed and breaks the protocol.
    pub fn reject(&mut self, core: &mut RunCore, detail: impl ToString, payload: SignedPayload) {
        let before = self.step;
        self.fail(core, CaseCause::Invalid, detail, vec![payload.signed.clone()]);
        core.outputs.extend((self.step != before).then_some(RunOutput::Evidence(payload)));
    }
}
