//! A notification from a venue, or from an authority at the consolidator: checked, passed on, and answered (Article 2).

use std::{collections::BTreeSet, fs::File, io};

use super::{context::InstrumentContext, import::RECORDS_IN_ENTRY};
use crate::{
    delivery::{Outbox, send},
    error::{NodeResult, broken_invariant},
    federation::Member,
    instruments::{
        FileName, FileStatus, Header, Instrument, InstrumentChecks, InstrumentFinding, ListedInstrument, MessageWriter,
        Notification, Party, RecordStatus, cet,
    },
    store::{Addressee, InstrumentStep, OutgoingFile, PackedInstruments, PendingDelivery, Upload},
    values::{Country, Lei},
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

/// Returns the zipped feedback. The same bytes under the same name get the first feedback again.
pub(super) fn take_from_venue(
    context: &InstrumentContext<'_>,
    country: Country,
    sender: Lei,
    name: &FileName,
    upload: Upload,
) -> NodeResult<File> {
    let (snapshot, intake) = (&context.snapshot, context.host.intake());
    intake.check_has_room(upload.bytes, &snapshot.config.limits)?;
    let mut venues = snapshot.config.instruments.venues.iter();
    let venue = venues.find(|venue| venue.lei == sender && Some(venue.mic.0.as_str()) == name.sender.mic());
    let source = Source {
        to_answer: Addressee::Client(sender),
        notifier: venue.map(|venue| venue.mic.0.clone()),
        venues: venue.map(|venue| venue.segments.iter().chain([&venue.mic]).map(|mic| mic.0.clone()).collect()),
        authority: country.as_str().to_owned(),
        deadline: cet::VENUES_BY,
    };
    if let Some(feedback) = first_feedback(context, &source, name, &upload)? {
        let mut outbox = Outbox::new(context.host.outboxes(), None);
        send(snapshot, PendingDelivery::InstrumentFile(feedback.number), &mut outbox)?;
        outbox.delivered()?;
        return Ok(context.held().file(&feedback)?);
    }
    intake.check_quota(snapshot, sender, upload.bytes)?;
    let feedback = intake.unless_set_aside(upload, |upload, attempt| {
        attempt.begin()?;
        context
            .record(InstrumentStep::Received { name: upload.name.clone(), sender }, Some(upload.copy.try_clone()?))?;
        Ok(take(context, &source, name, upload)?)
    })?;
    Ok(context.held().file(&feedback)?)
}

pub(super) fn take_forwarded(
    context: &InstrumentContext<'_>,
    from: &Member,
    name: &FileName,
    upload: Upload,
) -> io::Result<OutgoingFile> {
    let country = from
        .country
        .filter(|country| Party::authority(*country) == name.sender)
        .map(|country| country.as_str().to_owned());
    let (to_answer, authority) = (Addressee::Member(from.name.clone()), country.clone().unwrap_or_default());
    let source = Source { to_answer, notifier: country, venues: None, authority, deadline: cet::AUTHORITIES_BY };
    first_feedback(context, &source, name, &upload)?.map_or_else(|| take(context, &source, name, upload), Ok)
}

fn first_feedback(
    context: &InstrumentContext<'_>,
    source: &Source,
    name: &FileName,
    upload: &Upload,
) -> io::Result<Option<OutgoingFile>> {
    Ok(context.held().feedback(&name.to_string(), Some(upload.digest))?.filter(|sent| sent.to == source.to_answer))
}

fn take(
    context: &InstrumentContext<'_>,
    source: &Source,
    name: &FileName,
    mut upload: Upload,
) -> io::Result<OutgoingFile> {
    let now = context.host.now();
    io::Seek::rewind(&mut upload.copy)?;
    let mut file = Notification::read(upload.copy, Some(name), context.scratch_file()?)?;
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
    } else if context.held().feedback(&name.to_string(), None)?.is_some() {
        file.faults = vec![InstrumentFinding::new(
            "FIL-107",
            None,
            "a file of this name has come before: send it under the next number",
        )];
    }
    let (matrix, due) = (
        context.snapshot.config.instruments.matrix.clone().unwrap_or_default(),
        cet::next_due(cet::AUTHORITIES_BY, now) + chrono::Days::new(1),
    );
    let examination = InstrumentChecks {
        day: cet::local(now).date(),
        matrix: &matrix,
        reference: &context.snapshot.reference,
        venues: source.venues.as_ref(),
    };
    let standard = |isin: &str| {
        let listed = ListedInstrument::standard(&context.held().listed(isin).collect::<io::Result<Vec<_>>>()?);
        let first = context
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
        context.zip(&answer)?,
        Header::of(&answer, now),
        file.header.as_ref(),
        status,
        &file.faults,
    )?;
    file.examine(&examination, &standard, |verdict, instrument| {
        accepted.extend((verdict.status != RecordStatus::Rejected).then_some(instrument));
        if accepted.len() == if context.us.consolidator { RECORDS_IN_ENTRY } else { RECORDS_FORWARDED } {
            pass_on(context, std::mem::take(&mut accepted), &source.authority, due)?;
        }
        feedback.add_verdict(&verdict)
    })?;
    pass_on(context, accepted, &source.authority, due)?;
    let number = context.send(source.to_answer.clone(), &answer, feedback)?;
    // Nobody can use up another's names, or spare it a reminder.
    if let Some(notifier) = &source.notifier {
        let from = if source.venues.is_some() { Party::venue(notifier) } else { name.sender.clone() }.0;
        context.record(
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
    context
        .held()
        .outgoing_file(number)?
        .ok_or_else(|| broken_invariant("the feedback that was just logged is unknown"))
}

fn pass_on(
    context: &InstrumentContext<'_>,
    records: Vec<Instrument>,
    authority: &str,
    day: chrono::NaiveDate,
) -> io::Result<()> {
    if records.is_empty() {
        return Ok(());
    } else if context.us.consolidator {
        return context
            .record(
                InstrumentStep::Notified { day, authority: authority.into(), records: PackedInstruments::of(&records) },
                None,
            )
            .map(drop);
    }
    let (now, us) = (context.host.now(), context.party());
    let name = FileName::new(
        us.clone(),
        "DATINS",
        Party::consolidator(),
        (&us, context.held().count()? + 1),
        now.date_naive(),
    );
    let mut message = MessageWriter::notification(context.zip(&name)?, Header::of(&name, now), cet::local(now).date())?;
    records.iter().try_for_each(|instrument| message.add_instrument(None, instrument))?;
    context.send(Addressee::Consolidator, &name, message).map(drop)
}
