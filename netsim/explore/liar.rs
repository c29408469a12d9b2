//! A dishonest member. It runs the same code as the others, and changes what it sends, under its own key.

use intertr::internal::{
    derivative::field,
    federation::{
        Content, MemberName, Signed, SignedPayload, Statement, Tally,
        wire::{Gossip, Request, Response},
    },
    reconcile::{
        attachment::{pack_details, unpack_details},
        run::RunConfig,
    },
    values::{Digest, WorkingDay},
};

use super::{plan::Lie, wire::Message};

/// Whatever its signature is worth.
pub fn read(signed: &Signed) -> Option<Statement> {
    serde_json::from_str(&signed.text).ok()
}

impl Lie {
    pub const ALL: [Self; 10] = [
        Self::FalseTally,
        Self::TwoTallies,
        Self::FalseCount,
        Self::Withholding,
        Self::Garbage,
        Self::FalseDetails,
        Self::TwoManifests,
        Self::Forgery,
        Self::Snooping,
        Self::Theft,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::FalseTally | Self::TwoTallies | Self::FalseCount => "lies in totals",
            Self::Withholding | Self::Garbage | Self::FalseDetails => "lies in details",
            Self::TwoManifests | Self::Forgery => "lies in lookups",
            Self::Snooping | Self::Theft => "attempts at others' trades",
        }
    }

    /// What it sends in place of the truth, if anything.
    pub fn in_place_of(self, message: &Message, terms: &RunConfig) -> Option<Message> {
        match message {
            Message::Request(Request::Tally { day, signed }) => {
                let signed =
                    self.retold(&SignedPayload { signed: signed.clone(), attachment: Vec::new() }, terms)?.signed;
                Some(Message::Request(Request::Tally { day: *day, signed }))
            }
            Message::Response(Response::Statement(payload)) => match (self, read(&payload.signed)?.content) {
                (Self::Withholding, Content::Details { .. }) => Some(Message::Response(Response::NotReady)),
                (Self::TwoTallies, _) => None,
                _ => self.retold(payload, terms).map(|payload| Message::Response(Response::Statement(payload))),
            },
            _ => None,
        }
    }

    /// What it gossips besides.
    pub fn beside(self, message: &Message, terms: &RunConfig, victim: &MemberName) -> Option<Gossip> {
        let (Message::Gossip(Gossip::Statement(payload)) | Message::Response(Response::Statement(payload))) = message
        else {
            return None;
        };
        let Statement { author, day, content } = read(&payload.signed)?;
        let (author, rulebook) = match (self, content) {
            (Self::Snooping, Content::Details { .. }) => return Some(Gossip::Statement(payload.clone())),
            (Self::TwoManifests, Content::Manifest { rulebook, chunks }) if !chunks.is_empty() => (author, rulebook),
            (Self::Forgery, Content::Manifest { rulebook, .. }) if *victim != author => (victim.clone(), rulebook),
            _ => return None,
        };
        let signed =
            Statement { author, day, content: Content::Manifest { rulebook, chunks: Vec::new() } }.sign(&terms.key);
        Some(Gossip::Statement(SignedPayload { signed, attachment: Vec::new() }))
    }

    pub fn prying(day: WorkingDay, first: u64) -> [Request; 4] {
        [
            Request::Details { day, first },
            Request::Results { day, first },
            Request::Lookups { day, chunk: 0 },
            Request::Manifest { day },
        ]
    }

    fn retold(self, payload: &SignedPayload, terms: &RunConfig) -> Option<SignedPayload> {
        let mut statement = read(&payload.signed)?;
        let mut page = payload.attachment.clone();
        match (self, &mut statement.content) {
            (Self::FalseTally | Self::TwoTallies, Content::Tally { tally, .. }) => {
                *tally = Tally { results: Digest::default(), ..*tally }
            }
            (Self::FalseCount, Content::Details { pairs, .. } | Content::Results { pairs, .. }) => *pairs += 1,
            (Self::Garbage, Content::Details { .. }) => page.truncate(page.len() / 2),
            (Self::FalseDetails, Content::Details { .. }) => {
                let mut records = unpack_details(&page).ok()?;
                let first = records.first_mut()?;
                let notional = field::NOTIONAL_1.value(first.whole())?.slot;
                first.set(notional, "123");
                page = pack_details(&records).ok()?;
            }
            _ => return None,
        }
        if let Content::Details { attachment, .. } = &mut statement.content {
            *attachment = Digest::of(&page);
        }
        Some(SignedPayload { signed: statement.sign(&terms.key), attachment: page })
    }
}
