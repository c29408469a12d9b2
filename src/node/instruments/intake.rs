//! A notification from a venue, or from an authority at the consolidator: checked, passed on, and answered (Article 2).

use std::{collections::BTreeSet, fs::File, io, sync::PoisonError};

use super::{InstrumentService, RECORDS_IN_ENTRY};
use crate::{
    delivery::Outbox,
    federation::Member,
    instruments::{
        FileName, FileStatus, Header, Instrument, InstrumentChecks, InstrumentFinding, ListedInstrument, MessageWriter,
        Notification, Party, RecordStatus, cet,
    },
    node::{Answered, Node},
    store::{Addressee, InstrumentStep, OutgoingFile, PackedInstruments, Upload},
    values::{Lei, Refusal},
};

/// In one file for the consolidator, which must fit a response.
const RECORDS_FORWARDED: usize = 50_000;

/// Who has sent a file, and what it may report for.
struct Source {
    to_answer: Addressee,
    /// The MIC or the country that the file's header must name. `None` if the name's sender is not the real one.
    notifier: Option<String>,
    venues: Option<BTreeSet<String>>,
    authority: String,
    deadline: chrono::TimeDelta,
}

impl Node {
    /// Returns the zipped feedback. All is on disk by then. The same bytes under the same name get the first feedback again.
    pub fn notify(&self, sender: Lei, upload: Upload) -> Answered<File> {
        let _turn = self.instruments.lock().unwrap_or_else(PoisonError::into_inner);
        let service = self.service()?.filter(|_| self.takes_instruments());
        let (service, name) = match (service, upload.name.parse::<FileName>()) {
            (Some(service), _) if service.us.country.is_none() => {
                return Ok(Err(Refusal("the roster gives this node no country yet".into())));
            }
            (Some(service), Ok(name)) => (service, name),
            (None, _) => return Ok(Err(Refusal("this node takes no instruments".into()))),
            (_, Err(error)) => return Ok(Err(Refusal(error.to_string()))),
        };
        self.check_has_room(upload.bytes)?;
        let config = self.config();
        let venue = config
            .instruments
            .venues
            .iter()
            .find(|venue| venue.lei == sender && Some(venue.mic.0.as_str()) == name.sender.mic());
        let source = Source {
            to_answer: Addressee::Client(sender),
            notifier: venue.map(|venue| venue.mic.0.clone()),
            venues: venue.map(|venue| venue.segments.iter().chain([&venue.mic]).map(|mic| mic.0.clone()).collect()),
            authority: service.us.country.map(|country| country.as_str().to_owned()).unwrap_or_default(),
            deadline: cet::VENUES_BY,
        };
        if let Some(letter) = service.first_feedback(&source, &name, &upload)? {
            let mut outbox = Outbox::new(self.outboxes(), None);
            service.snapshot.send_letter(letter.number, &mut outbox).and_then(|()| outbox.outcome(letter.number))?;
            return service.held().file(&letter).map(Ok);
        }
        self.check_quota(sender, upload.bytes)?;
        let letter = self.unless_set_aside(sender, upload.digest, |attempt| {
            attempt.begin()?;
            let received = InstrumentStep::Received { name: upload.name.clone(), sender };
            service.record(received, Some(upload.copy.try_clone()?))?;
            service.take(&source, &name, upload)
        })?;
        service.held().file(&letter).map(Ok)
    }
}

impl InstrumentService<'_> {
    pub fn take_forwarded(&self, from: &Member, name: &FileName, upload: Upload) -> io::Result<OutgoingFile> {
        let country = from
            .country
            .filter(|country| Party::authority(*country) == name.sender)
            .map(|country| country.as_str().to_owned());
        let (to_answer, authority) = (Addressee::Member(from.name.clone()), country.clone().unwrap_or_default());
        let source = Source { to_answer, notifier: country, venues: None, authority, deadline: cet::AUTHORITIES_BY };
        self.first_feedback(&source, name, &upload)?.map_or_else(|| self.take(&source, name, upload), Ok)
    }

    fn first_feedback(&self, source: &Source, name: &FileName, upload: &Upload) -> io::Result<Option<OutgoingFile>> {
        Ok(self.held().feedback(&name.to_string(), Some(upload.digest))?.filter(|letter| letter.to == source.to_answer))
    }

    fn take(&self, source: &Source, name: &FileName, mut upload: Upload) -> io::Result<OutgoingFile> {
        let now = self.node.now();
        io::Seek::rewind(&mut upload.copy)?;
        let mut file = Notification::read(upload.copy, Some(name), self.node.scratch_file()?)?;
        let is_own = |notifier: &String| {
            Some(notifier) == source.notifier.as_ref()
                || source.venues.as_ref().is_some_and(|venues| venues.contains(notifier))
        };
        if source.notifier.is_none() || (file.faults.is_empty() && !file.notifier.as_ref().is_some_and(is_own)) {
            file.faults = vec![InstrumentFinding::new(
                "FIL-106",
                None,
                "the sender does not report for the entity in the file's name and header",
            )];
        } else if self.held().feedback(&name.to_string(), None)?.is_some() {
            file.faults = vec![InstrumentFinding::new(
                "FIL-107",
                None,
                "a file of this name has come before: send it under the next number",
            )];
        }
        let (matrix, due) = (
            self.node.config().instruments.matrix.clone().unwrap_or_default(),
            cet::next_due(cet::AUTHORITIES_BY, now) + chrono::Days::new(1),
        );
        let examination = InstrumentChecks {
            day: cet::local(now).date(),
            matrix: &matrix,
            reference: &self.snapshot.reference,
            venues: source.venues.as_ref(),
        };
        let standard = |isin: &str| {
            let listed = ListedInstrument::standard(&self.held().listed(isin).collect::<io::Result<Vec<_>>>()?);
            let first = self
                .held()
                .notified(due, isin)
                .collect::<io::Result<Vec<_>>>()?
                .into_iter()
                .min_by_key(|(arrival, ..)| *arrival);
            Ok(listed.or(first.map(|(_, authority, instrument)| (instrument, authority))))
        };
        // The status comes first in the feedback, so the records are gone through twice.
        let (mut has_findings, mut accepted, answer) = (false, Vec::new(), name.of_feedback());
        file.examine(&examination, &standard, |verdict, _| {
            has_findings |= verdict.status != RecordStatus::Accepted;
            Ok(())
        })?;
        let status = FileStatus::of(&file.faults, has_findings);
        let mut feedback = MessageWriter::feedback(
            self.zip(&answer)?,
            Header::of(&answer, now),
            file.header.as_ref(),
            status,
            &file.faults,
        )?;
        file.examine(&examination, &standard, |verdict, instrument| {
            accepted.extend((verdict.status != RecordStatus::Rejected).then_some(instrument));
            if accepted.len() == if self.us.consolidator { RECORDS_IN_ENTRY } else { RECORDS_FORWARDED } {
                self.pass_on(std::mem::take(&mut accepted), &source.authority, due)?;
            }
            feedback.add_verdict(&verdict)
        })?;
        self.pass_on(accepted, &source.authority, due)?;
        let number = self.send(source.to_answer.clone(), &answer, feedback)?;
        // Nobody can use up another's names, or spare it a reminder.
        if let Some(notifier) = &source.notifier {
            let from = if source.venues.is_some() { Party::venue(notifier) } else { name.sender.clone() }.0;
            self.record(
                InstrumentStep::Answered {
                    name: name.to_string(),
                    from,
                    day: cet::next_due(source.deadline, now),
                    digest: upload.digest,
                    feedback: number,
                },
                None,
            )?;
        }
        tracing::info!(file = %name, status = status.code(), "instruments were taken");
        self.held().letter(number)?.ok_or_else(crate::node::stopped)
    }

    fn pass_on(&self, records: Vec<Instrument>, authority: &str, day: chrono::NaiveDate) -> io::Result<()> {
        if records.is_empty() {
            return Ok(());
        } else if self.us.consolidator {
            return self
                .record(
                    InstrumentStep::Notified {
                        day,
                        authority: authority.into(),
                        records: PackedInstruments::of(&records),
                    },
                    None,
                )
                .map(drop);
        }
        let (now, us) = (self.node.now(), self.party());
        let name = FileName::new(
            us.clone(),
            "DATINS",
            Party::consolidator(),
            (&us, self.held().count()? + 1),
            now.date_naive(),
        );
        let mut message_writer =
            MessageWriter::notification(self.zip(&name)?, Header::of(&name, now), cet::local(now).date())?;
        records.iter().try_for_each(|instrument| message_writer.add_instrument(None, instrument))?;
        self.send(Addressee::Consolidator, &name, message_writer).map(drop)
    }
}
