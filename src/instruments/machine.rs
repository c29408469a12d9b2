//! The state machine for all work on instruments at one member.

use std::{collections::BTreeSet, io};

use chrono::Days;

use super::{
    Addressee, FileName, FileRequest, InstrumentContext, InstrumentSizes, InstrumentStep, OutgoingFile, ScratchFile,
    VenueFile, cet,
    delta::Delta,
    examination::{Examination, Origin},
    exchange::{FetchedFile, FileExchange, fault_of},
    full_list::FullList,
    list_update::ListUpdate,
    reminders::remind,
};
use crate::{
    error::broken_invariant,
    federation::{MemberName, wire::Response},
    values::EntryNumber,
};

/// The state machine that answers venues, fetches peers' files, reminds the late, and publishes the list.
///
/// `handle_*` take what venues, peers and the clock bring. [`Self::work`] does one slice of what comes of that.
/// [`Self::poll_outgoing`] gives the requests to send. A file is sent by being recorded: it is then delivered to a
/// client's outbox, or served to a peer by [`next_file_for`](super::next_file_for).
///
/// It does one task at a time, so a file that came before a cut-off is dealt with before that day's reminders and list.
/// A task's last record says that it is done. After a crash, or at the first tick after an error, one that lacks that
/// record begins again. So a file may go out twice, and none is lost. An error holds up no other task.
pub struct InstrumentMachine<F: ScratchFile> {
    sizes: InstrumentSizes,
    exchange: FileExchange<F>,
    task: Option<Task<F>>,
    /// Both are set by a tick, and cleared once that duty is done or has failed.
    may_have_to_remind: bool,
    may_have_to_publish: bool,
}

/// Work that takes more than one step.
enum Task<F: ScratchFile> {
    Examination(NumberedFile, Box<Examination<F>>),
    ListUpdate(NumberedFile, ListUpdate<F>),
    Delta(Delta<F>),
    FullList(FullList<F>),
}

/// The file that a task deals with: a peer's, or the consolidator's own delta.
struct NumberedFile {
    from: MemberName,
    number: u64,
}

impl<F: ScratchFile> Default for InstrumentMachine<F> {
    fn default() -> Self {
        Self::with_sizes(InstrumentSizes::default())
    }
}

impl<F: ScratchFile> InstrumentMachine<F> {
    pub fn with_sizes(sizes: InstrumentSizes) -> Self {
        Self { sizes, exchange: FileExchange::new(), task: None, may_have_to_remind: false, may_have_to_publish: false }
    }

    /// Takes a venue's file, and returns the feedback. The same bytes under the same name get the first feedback again.
    ///
    /// It does all the file's slices, since the venue waits for the answer.
    pub fn handle_notification(
        &mut self,
        at: &mut InstrumentContext<'_, F>,
        file: VenueFile,
        content: F,
    ) -> io::Result<OutgoingFile> {
        if let Some(feedback) = file.first_feedback(at)? {
            return Ok(feedback);
        }
        // At a consolidator, this file's records could change the warnings of another between its two passes.
        while matches!(self.task, Some(Task::Examination(..))) {
            self.work(at)?;
        }
        let mut examination = file.receive(at, content)?;
        loop {
            if let Some(entry) = examination.step(at, self.sizes)? {
                let feedback = at.register().sent_with(entry)?;
                return feedback.ok_or_else(|| broken_invariant("the feedback that was just logged is unknown"));
            }
        }
    }

    /// Takes the passing of time, with the members that are connected now. A node gives it every second.
    pub fn handle_tick(&mut self, at: &InstrumentContext<'_, F>, linked: &BTreeSet<MemberName>) -> io::Result<()> {
        self.may_have_to_remind = true;
        self.may_have_to_publish = at.us().consolidator;
        let in_hand = match &self.task {
            Some(Task::Examination(file, _) | Task::ListUpdate(file, _)) => Some(&file.from),
            _ => None,
        };
        self.exchange.ask_all(at, linked, in_hand)
    }

    /// Takes a peer's response, or `None` if it never came. A second response to one request is passed over.
    pub fn handle_response(
        &mut self,
        at: &mut InstrumentContext<'_, F>,
        request: &FileRequest,
        response: Option<Response>,
    ) -> io::Result<()> {
        self.exchange.handle_response(at, request, response)
    }

    /// The next request to send. That peer is asked no more until [`Self::handle_response`] is called for it.
    pub fn poll_outgoing(&mut self) -> Option<FileRequest> {
        self.exchange.poll_outgoing()
    }

    /// Does one slice of what is due. Returns whether more may be. After an error, too, more may be.
    pub fn work(&mut self, at: &mut InstrumentContext<'_, F>) -> io::Result<bool> {
        if let Some(task) = self.task.take() {
            self.task = self.step(at, task)?;
        } else if std::mem::take(&mut self.may_have_to_remind) {
            remind(at)?;
        } else if std::mem::take(&mut self.may_have_to_publish) {
            self.task = next_of_publication(at)?;
        } else if let Some(file) = self.exchange.next_arrived() {
            self.task = self.begin_fetched(at, file)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Returns the task, unless it is done.
    fn step(&mut self, at: &mut InstrumentContext<'_, F>, task: Task<F>) -> io::Result<Option<Task<F>>> {
        match task {
            Task::Examination(file, mut examination) => {
                if examination.step(at, self.sizes)?.is_none() {
                    return Ok(Some(Task::Examination(file, examination)));
                }
                self.finish_file(at, file)?;
            }
            Task::ListUpdate(file, mut update) => {
                if !update.step(at, self.sizes.slice)? {
                    return Ok(Some(Task::ListUpdate(file, update)));
                }
                self.finish_file(at, file)?;
            }
            Task::Delta(delta) => {
                if let Some(delta) = delta.step(at, self.sizes)? {
                    return Ok(Some(Task::Delta(delta)));
                }
                self.may_have_to_publish = true;
            }
            Task::FullList(mut list) => {
                if !list.step(at, self.sizes)? {
                    return Ok(Some(Task::FullList(list)));
                }
                self.may_have_to_publish = true;
            }
        }
        Ok(None)
    }

    /// Returns the task for a peer's file, unless this one step has dealt with it.
    fn begin_fetched(
        &mut self,
        at: &mut InstrumentContext<'_, F>,
        file: FetchedFile<F>,
    ) -> io::Result<Option<Task<F>>> {
        let FetchedFile { from, number, name, digest, mut content } = file;
        let numbered = NumberedFile { from: from.name.clone(), number };
        match name.parse::<FileName>() {
            Ok(name) if at.us().consolidator => {
                let origin = Origin::of_authority(&from, name, digest);
                if origin.first_feedback(at)?.is_none() {
                    let examination = Examination::begin(at, origin, content)?;
                    return Ok(Some(Task::Examination(numbered, Box::new(examination))));
                }
            }
            _ if from.consolidator && name.starts_with("DLTINS_") => {
                let update = ListUpdate::begin(at, content).map_err(|error| fault_of(&from.name, &error))?;
                return Ok(Some(Task::ListUpdate(numbered, update)));
            }
            // The consolidator's feedback and reminders go into the outbox of the authority's own LEI.
            _ if from.consolidator => {
                let sent = InstrumentStep::Sent { to: Addressee::Client(at.us().lei), name: name_in_outbox(&name) };
                at.storage_mut().record(sent, Some(&mut content))?;
            }
            _ => tracing::warn!(from = %from.name, "a file that is no notification was passed over"),
        }
        self.finish_file(at, numbered)?;
        Ok(None)
    }

    /// Records that a file is dealt with, and only then goes on to the next.
    fn finish_file(&mut self, at: &mut InstrumentContext<'_, F>, file: NumberedFile) -> io::Result<()> {
        let NumberedFile { from, number } = file;
        at.record(InstrumentStep::Fetched { from: from.clone(), number })?;
        if from == at.us().name {
            self.may_have_to_publish = true;
        } else {
            self.exchange.ask(from, number);
        }
        Ok(())
    }
}

/// The consolidator's next task, by what is on record. Each day has its delta, then that delta's changes to the list,
/// and then its full list.
fn next_of_publication<F: ScratchFile>(at: &mut InstrumentContext<'_, F>) -> io::Result<Option<Task<F>>> {
    let next_day = match at.register().published()? {
        Some((day, published)) => {
            let in_list = EntryNumber(at.register().fetched(&at.us().name)?);
            let next_part = at.register().next_sent(&Addressee::Public, in_list)?;
            // A later part is of a day that is not yet whole.
            if let Some(part) = next_part.filter(|part| part.number < published) {
                let content = at.register().open_sent(&part)?;
                let file = NumberedFile { from: at.us().name.clone(), number: part.number.0 };
                return Ok(Some(Task::ListUpdate(file, ListUpdate::begin(at, content)?)));
            }
            if !at.storage().has_full_list(day)? {
                return Ok(Some(Task::FullList(FullList::new(day))));
            }
            Some(day + Days::new(1))
        }
        None => at.register().first_notified_day()?,
    };
    let (last_due, _) = cet::last_passed(cet::PUBLISHED_AT, at.now());
    match next_day {
        Some(day) if day <= last_due => Ok(Some(Task::Delta(Delta::begin(at, day)?))),
        _ => Ok(None),
    }
}

/// A peer's name for a file, made safe for a folder.
fn name_in_outbox(name: &str) -> String {
    let name: String = name.chars().filter(|c| c.is_ascii_alphanumeric() || "_-.".contains(*c)).take(100).collect();
    if name.starts_with("FIRDS_") { name } else { format!("FIRDS_{name}") }
}
