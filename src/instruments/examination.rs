//! A notification from a venue, or from an authority at the consolidator: checked, passed on, and answered (Article 2).

use std::{collections::BTreeSet, io};

use chrono::{Days, NaiveDate, TimeDelta};

use super::{
    Addressee, FileName, FileStatus, Header, Instrument, InstrumentChecks, InstrumentContext, InstrumentFinding,
    InstrumentSizes, InstrumentStep, InstrumentVerdict, ListedInstrument, MessageWriter, Notification, OutgoingFile,
    PackedInstruments, Party, RecordStatus, ScratchFile, cet, context::Zip, notification::Pass,
};
use crate::{
    error::{NodeError, NodeResult},
    federation::Member,
    values::{Digest, EntryNumber, Lei, time::Timestamp},
};

/// What is known of a notification before it is read: its name, who has sent it, and what that sender may report for.
pub(super) struct Origin {
    name: FileName,
    digest: Digest,
    to_answer: Addressee,
    /// The MIC or the country that the file's header must name. `None` if the name's sender is not the real one.
    notifier: Option<String>,
    venues: Option<BTreeSet<String>>,
    authority: String,
    deadline: TimeDelta,
}

/// A file that a client has sent to an authority under a notification's name, and that is still to be read.
pub struct VenueFile {
    sender: Lei,
    name_as_sent: String,
    origin: Origin,
}

/// One notification on its way to its feedback, a slice of records at a time.
///
/// The file's status comes first in the feedback. So one pass looks for a finding, and a second writes the verdicts.
pub(super) struct Examination<F: ScratchFile> {
    origin: Origin,
    began: Timestamp,
    notification: Notification<F>,
    pass: Pass,
    /// `None` in the first pass.
    feedback: Option<MessageWriter<Zip<F>>>,
    /// The records that are still to be passed on.
    accepted: Vec<Instrument>,
}

impl Origin {
    pub fn of_authority(from: &Member, name: FileName, digest: Digest) -> Self {
        let country = from.country.filter(|country| Party::authority(*country) == name.sender);
        let country = country.map(|country| country.as_str().to_owned());
        Self {
            name,
            digest,
            to_answer: Addressee::Member(from.name.clone()),
            authority: country.clone().unwrap_or_default(),
            notifier: country,
            venues: None,
            deadline: cet::AUTHORITIES_BY,
        }
    }

    pub fn first_feedback<F: ScratchFile>(&self, at: &InstrumentContext<'_, F>) -> io::Result<Option<OutgoingFile>> {
        let feedback = at.register().feedback(&self.name.to_string(), Some(self.digest))?;
        Ok(feedback.filter(|feedback| feedback.to == self.to_answer))
    }

    fn reports_for(&self, entity: &str) -> bool {
        self.notifier.as_deref() == Some(entity) || self.venues.as_ref().is_some_and(|venues| venues.contains(entity))
    }
}

impl VenueFile {
    /// Refuses a name that is no notification's, and any file at a node without a country.
    pub fn new<F>(at: &InstrumentContext<'_, F>, sender: Lei, name_as_sent: &str, digest: Digest) -> NodeResult<Self> {
        let Some(country) = at.us().country else {
            return Err(NodeError::refused("the roster gives this node no country yet"));
        };
        let name = name_as_sent.parse::<FileName>().map_err(|error| NodeError::refused(error.to_string()))?;
        let mic = name.sender.mic();
        let venue = at.venues().iter().find(|venue| venue.lei == sender && Some(venue.mic.0.as_str()) == mic);
        let origin = Origin {
            name,
            digest,
            to_answer: Addressee::Client(sender),
            notifier: venue.map(|venue| venue.mic.0.clone()),
            venues: venue.map(|venue| venue.segments.iter().chain([&venue.mic]).map(|mic| mic.0.clone()).collect()),
            authority: country.as_str().to_owned(),
            deadline: cet::VENUES_BY,
        };
        Ok(Self { sender, name_as_sent: name_as_sent.to_owned(), origin })
    }

    /// The feedback that the sender has had on the same bytes under the same name.
    pub fn first_feedback<F: ScratchFile>(&self, at: &InstrumentContext<'_, F>) -> io::Result<Option<OutgoingFile>> {
        self.origin.first_feedback(at)
    }

    /// Records the file as it came, and begins to examine it.
    pub(super) fn receive<F: ScratchFile>(
        self,
        at: &mut InstrumentContext<'_, F>,
        mut content: F,
    ) -> io::Result<Examination<F>> {
        let received = InstrumentStep::Received { name: self.name_as_sent, sender: self.sender };
        at.storage_mut().record(received, Some(&mut content))?;
        Examination::begin(at, self.origin, content)
    }
}

impl<F: ScratchFile> Examination<F> {
    /// Reads the whole file, since one fault anywhere rejects it.
    pub fn begin(at: &mut InstrumentContext<'_, F>, origin: Origin, mut content: F) -> io::Result<Self> {
        content.rewind()?;
        let mut notification = Notification::read(content, Some(&origin.name), at.storage_mut().scratch_file()?)?;
        let is_header_own = notification.notifier().is_some_and(|entity| origin.reports_for(entity));
        if origin.notifier.is_none() || (notification.faults().is_empty() && !is_header_own) {
            let cause = "the sender does not report for the entity in the file's name and header";
            notification.reject(InstrumentFinding::new("FIL-106", None, cause));
        } else if at.register().feedback(&origin.name.to_string(), None)?.is_some() {
            let cause = "a file of this name has come before: send it under the next number";
            notification.reject(InstrumentFinding::new("FIL-107", None, cause));
        }
        Ok(Self { origin, began: at.now(), notification, pass: Pass::default(), feedback: None, accepted: Vec::new() })
    }

    /// Does one slice. After the last it returns the entry of the feedback, and must not be called again.
    pub fn step(
        &mut self,
        at: &mut InstrumentContext<'_, F>,
        sizes: InstrumentSizes,
    ) -> io::Result<Option<EntryNumber>> {
        let (verdicts, is_pass_over) = self.judge_slice(at, sizes.slice)?;
        let Some(mut feedback) = self.feedback.take() else {
            let has_findings = verdicts.iter().any(|(verdict, _)| verdict.status != RecordStatus::Accepted);
            if has_findings || is_pass_over {
                self.feedback = Some(self.begin_feedback(at, has_findings)?);
                self.pass = Pass::default();
            }
            return Ok(None);
        };
        let batch = if at.us().consolidator { sizes.slice } else { sizes.forwarded };
        for (verdict, instrument) in verdicts {
            feedback.add_verdict(&verdict)?;
            if verdict.status != RecordStatus::Rejected {
                self.accepted.push(instrument);
            }
            if self.accepted.len() >= batch {
                self.pass_on(at)?;
            }
        }
        if !is_pass_over {
            self.feedback = Some(feedback);
            return Ok(None);
        }
        // The records go first, or a crash could leave a sender with feedback on records that are nowhere.
        self.pass_on(at)?;
        self.answer(at, feedback).map(Some)
    }

    /// The day whose list the accepted records are for.
    fn list_day(&self) -> NaiveDate {
        cet::next_due(cet::AUTHORITIES_BY, self.began) + Days::new(1)
    }

    /// Returns the next records with their verdicts, and whether they are the last.
    fn judge_slice(
        &mut self,
        at: &InstrumentContext<'_, F>,
        slice: usize,
    ) -> io::Result<(Vec<(InstrumentVerdict, Instrument)>, bool)> {
        let list_day = self.list_day();
        let checks = InstrumentChecks {
            day: cet::local(self.began).date(),
            matrix: at.matrix(),
            reference: at.reference(),
            venues: self.origin.venues.as_ref(),
        };
        let standard = |isin: &str| {
            if let Some(listed) = ListedInstrument::standard(&at.register().listed_under(isin)?) {
                return Ok(Some(listed));
            }
            let first = at.register().notified_under(list_day, isin)?.into_iter().min_by_key(|record| record.arrival);
            Ok(first.map(|record| (record.instrument, record.authority)))
        };
        let mut verdicts = Vec::new();
        let is_over =
            self.notification.examine_slice(&mut self.pass, slice, &checks, &standard, |verdict, record| {
                verdicts.push((verdict, record));
                Ok(())
            })?;
        Ok((verdicts, is_over))
    }

    fn begin_feedback(
        &self,
        at: &mut InstrumentContext<'_, F>,
        has_findings: bool,
    ) -> io::Result<MessageWriter<Zip<F>>> {
        let name = self.origin.name.of_feedback();
        let (header, faults) = (self.notification.header(), self.notification.faults());
        let status = FileStatus::of(faults, has_findings);
        tracing::info!(file = %self.origin.name, status = status.code(), "instruments were taken");
        MessageWriter::feedback(at.zip(&name)?, Header::of(&name, self.began), header, status, faults)
    }

    /// The consolidator keeps accepted records for the list, and an authority puts them in a file for the consolidator.
    fn pass_on(&mut self, at: &mut InstrumentContext<'_, F>) -> io::Result<()> {
        let records = std::mem::take(&mut self.accepted);
        if records.is_empty() {
            return Ok(());
        }
        if at.us().consolidator {
            let (day, authority) = (self.list_day(), self.origin.authority.clone());
            return at.record(InstrumentStep::Notified { day, authority, records: PackedInstruments::of(&records) });
        }
        let (us, counter) = (at.party(), at.register().files_sent()? + 1);
        let name = FileName::new(us.clone(), "DATINS", Party::consolidator(), (&us, counter), at.now().date_naive());
        let header = Header::of(&name, at.now());
        let mut message = MessageWriter::notification(at.zip(&name)?, header, cet::local(at.now()).date())?;
        for instrument in &records {
            message.add_instrument(None, instrument)?;
        }
        at.send(Addressee::Consolidator, &name, message).map(drop)
    }

    fn answer(&self, at: &mut InstrumentContext<'_, F>, feedback: MessageWriter<Zip<F>>) -> io::Result<EntryNumber> {
        let Origin { name, digest, to_answer, notifier, venues, deadline, .. } = &self.origin;
        let feedback = at.send(to_answer.clone(), &name.of_feedback(), feedback)?;
        // Nobody can use up another's names, or spare it a reminder.
        if let Some(notifier) = notifier {
            let Party(from) = if venues.is_some() { Party::venue(notifier) } else { name.sender.clone() };
            let day = cet::next_due(*deadline, self.began);
            at.record(InstrumentStep::Answered { name: name.to_string(), from, day, digest: *digest, feedback })?;
        }
        Ok(feedback)
    }
}
