//! A node's part in the list of instruments. Members fetch from one another the numbered files that are meant for them,
//! and all the slow work is done on the caller's thread.

mod intake;
mod publication;

use std::{
    fs::File,
    io::{self, Read, Write},
    sync::PoisonError,
    time::Duration,
};

use chrono::TimeDelta;
pub use publication::import_instruments;

use super::{Node, engine::Engine, snapshot::Snapshot};
use crate::{
    delivery::Outbox,
    federation::{
        Content, Member, MemberName, MemberRole, SignedPayload, Statement,
        wire::{Request, Response},
    },
    instruments::{FileName, Header, InstrumentFinding, MessageWriter, Party, cet},
    network::Command,
    store::{Addressee, Fact, InstrumentStep, InstrumentStore, Upload},
    values::{Digest, EntryNumber, WorkingDay},
};

/// Records in one entry of the log.
const RECORDS_IN_ENTRY: usize = 2_000;
/// A node that starts later than this after a cut-off sends no reminder for it.
const LATEST_REMINDER: TimeDelta = TimeDelta::hours(6);
const PATIENCE: Duration = Duration::from_secs(20);

type Zip = zip::ZipWriter<zip::write::StreamWriter<io::BufWriter<File>>>;

/// The node, with what it is in the roster.
struct InstrumentService<'a> {
    node: &'a Node,
    snapshot: Snapshot,
    us: Member,
    members: Vec<Member>,
}

impl Node {
    /// Fetches what peers have for us, sends the reminders that are due, and publishes the list when it is time.
    pub fn tend_instruments(&self) -> io::Result<()> {
        let _turn = self.instruments.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(service) = self.service()? else { return Ok(()) };
        let linked = self.status().linked;
        let is_source = |member: &&Member| {
            linked.contains(&member.name)
                && if service.us.consolidator { member.country.is_some() } else { member.consolidator }
        };
        // One member's trouble holds up neither another's files nor the list.
        let fetched =
            service.members.iter().filter(is_source).map(|member| service.fetch(member)).fold(Ok(()), Result::and);
        service.remind()?;
        if service.us.consolidator { service.publish().and(fetched) } else { fetched }
    }

    /// Whether venues can send it files.
    pub fn takes_instruments(&self) -> bool {
        self.config().instruments.enabled && self.status().role == Some(MemberRole::Observer)
    }

    pub fn instruments(&self) -> io::Result<InstrumentStore> {
        Ok(self.snapshot()?.register.instruments)
    }

    /// `None` if instruments are not switched on.
    fn service(&self) -> io::Result<Option<InstrumentService<'_>>> {
        let (mut snapshot, roster) = (self.snapshot()?, self.status().roster.ok_or_else(super::stopped)?);
        let Some(us) = roster.member(&snapshot.name).filter(|_| self.config().instruments.enabled).cloned() else {
            return Ok(None);
        };
        snapshot.reference.refresh(&self.folder)?;
        let members = roster
            .members
            .iter()
            .filter(|member| member.keys_on(snapshot.now.date_naive()).next().is_some())
            .cloned()
            .collect();
        Ok(Some(InstrumentService { node: self, snapshot, us, members }))
    }
}

impl InstrumentService<'_> {
    fn held(&self) -> &InstrumentStore {
        &self.snapshot.register.instruments
    }

    fn record(&self, step: InstrumentStep, file: Option<File>) -> io::Result<EntryNumber> {
        self.node.call(|engine| engine.record_instruments(None, step, file))
    }

    fn zip(&self, name: &impl ToString) -> io::Result<Zip> {
        MessageWriter::zip(io::BufWriter::new(self.node.scratch_file()?), &name.to_string())
    }

    fn send(
        &self,
        to: Addressee,
        name: &impl std::fmt::Display,
        message_writer: MessageWriter<Zip>,
    ) -> io::Result<EntryNumber> {
        self.record(InstrumentStep::Sent { to, name: format!("{name}.zip") }, Some(closed(message_writer)?))
    }

    /// As a file's name has it.
    fn party(&self) -> Party {
        self.us.country.filter(|_| !self.us.consolidator).map_or_else(Party::consolidator, Party::authority)
    }

    fn fetch(&self, from: &Member) -> io::Result<()> {
        let about = |cause: &dyn std::fmt::Display| io::Error::other(format!("a file of {}: {cause}", from.name));
        loop {
            let after = self.held().fetched(&from.name)?;
            let Some(Response::Statement(payload)) = self.ask(&from.name, after)? else { return Ok(()) };
            let roster = self.node.status().roster.ok_or_else(super::stopped)?;
            let (number, name) = match payload.open(&roster).map_err(|protocol_error| about(&protocol_error))? {
                Statement { author, content: Content::File { number, name, .. }, .. }
                    if author == from.name && number > after =>
                {
                    (number, name)
                }
                _ => return Err(about(&"it is not the next")),
            };
            let mut file = self.node.scratch_file()?;
            file.write_all(&payload.attachment)?;
            self.node.call(move |engine| {
                engine.store.record(Fact::Evidence { signed: payload.signed }, &payload.attachment, engine.now())
            })?;
            let upload = Upload::of(&name, None, file)?;
            match name.parse::<FileName>() {
                Ok(name) if self.us.consolidator => drop(self.take_forwarded(from, &name, upload)?),
                _ if from.consolidator && name.starts_with("DLTINS_") => {
                    import_instruments(upload.copy, |step| self.record(step, None)).map_err(|error| about(&error))?;
                }
                _ if from.consolidator => self.file_away(&upload.name, upload.copy)?,
                _ => tracing::warn!(from = %from.name, "a file that is no notification was passed over"),
            }
            self.record(InstrumentStep::Fetched { from: from.name.clone(), number }, None)?;
        }
    }

    fn ask(&self, peer: &MemberName, after: u64) -> io::Result<Option<Response>> {
        let ((reply, response), peer) = (std::sync::mpsc::sync_channel(1), peer.clone());
        self.node.call(move |engine| {
            engine.awaited = (engine.awaited.0 + 1, Some(reply));
            engine.network.send(Command::Ask { peer, request: Request::File { after }, token: engine.awaited.0 })
        })?;
        Ok(response.recv_timeout(PATIENCE).ok().flatten())
    }

    /// The consolidator's feedback and reminders go into the outbox of the authority's own LEI.
    fn file_away(&self, name: &str, file: File) -> io::Result<()> {
        let name =
            name.chars().filter(|c| c.is_ascii_alphanumeric() || "_-.".contains(*c)).take(100).collect::<String>();
        let name = if name.starts_with("FIRDS_") { name } else { format!("FIRDS_{name}") };
        self.record(InstrumentStep::Sent { to: Addressee::Client(self.us.lei), name }, Some(file)).map(drop)
    }

    fn remind(&self) -> io::Result<()> {
        let config = self.node.config();
        let venues = config.instruments.venues.iter().filter(|_| self.us.role == MemberRole::Observer);
        let venues = venues
            .map(|venue| (Party::venue(&venue.mic.0), Addressee::Client(venue.lei), cet::VENUES_BY, &venue.closed[..]));
        let authorities = self.members.iter().filter(|member| self.us.consolidator && !member.consolidator);
        let authorities = authorities.filter_map(|member| {
            Some((
                Party::authority(member.country?),
                Addressee::Member(member.name.clone()),
                cet::AUTHORITIES_BY,
                &[][..],
            ))
        });
        for (party, to, deadline, closed) in venues.chain(authorities) {
            let (day, since) = cet::last_passed(deadline, self.snapshot.now);
            if since > LATEST_REMINDER
                || WorkingDay::on_or_before(day).date() != day
                || closed.contains(&day)
                || self.held().has_come_or_been_reminded(&party.0, day)?
            {
                continue;
            }
            let name = FileName::new(self.party(), "RMDINS", party.clone(), (&party, self.held().count()? + 1), day);
            let by = (chrono::NaiveTime::MIN + deadline).format("%H:%M");
            let finding = InstrumentFinding::new(
                "RMD-001",
                None,
                format!("no file had come from {} by {by} Central European time on {day}", party.0),
            );
            self.send(
                to,
                &name,
                MessageWriter::reminder(self.zip(&name)?, Header::of(&name, self.snapshot.now), finding)?,
            )?;
            self.record(InstrumentStep::Reminded { party: party.0, day }, None)?;
        }
        Ok(())
    }
}

fn closed(message_writer: MessageWriter<Zip>) -> io::Result<File> {
    let mut file = message_writer.finish()?.finish()?.into_inner().into_inner().map_err(io::Error::from)?;
    io::Seek::rewind(&mut file).map(|()| file)
}

impl Engine {
    pub fn record_instruments(
        &mut self,
        by: Option<&str>,
        step: InstrumentStep,
        file: Option<File>,
    ) -> io::Result<EntryNumber> {
        let number = self.store.record_instruments(by, step, file, self.now())?;
        self.send_what_is_due();
        Ok(number)
    }

    pub fn next_file(&self, peer: &MemberName, after: u64) -> io::Result<Response> {
        let (held, is_consolidator) =
            (&self.store.register().instruments, self.roster.member(peer).is_some_and(|member| member.consolidator));
        let wanted = [
            Addressee::Member(peer.clone()),
            if is_consolidator { Addressee::Consolidator } else { Addressee::Public },
        ];
        let firsts = wanted
            .iter()
            .filter_map(|to| held.letters(to, EntryNumber(after)).next())
            .collect::<io::Result<Vec<_>>>()?;
        let Some(letter) = firsts.into_iter().min_by_key(|letter| letter.number) else { return Ok(Response::NotReady) };
        let mut attachment = Vec::new();
        held.file(&letter)?.read_to_end(&mut attachment)?;
        let content = Content::File { number: letter.number.0, name: letter.name, attachment: Digest::of(&attachment) };
        let signed =
            Statement { author: self.name.clone(), day: WorkingDay::of(self.now()), content }.sign(&self.settings.key);
        Ok(Response::Statement(SignedPayload { signed, attachment }))
    }
}

impl Snapshot {
    pub fn send_letter(&self, entry: EntryNumber, outbox: &mut Outbox) -> io::Result<()> {
        if let Some(letter) = self.register.instruments.letter(entry)?
            && let Addressee::Client(lei) = letter.to
        {
            outbox.deliver(lei, &letter.name, |out| {
                io::copy(&mut self.register.instruments.file(&letter)?, out).map(drop)
            });
        }
        Ok(())
    }
}
