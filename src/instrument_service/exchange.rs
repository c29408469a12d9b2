//! Members fetch from one another the numbered files that are meant for them.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read, Write},
};

use super::{context::InstrumentContext, import_instruments, notification::take_forwarded};
use crate::{
    error::{NodeError, StopCause},
    federation::{Content, Member, MemberName, Roster, Statement, wire::Response},
    instruments::FileName,
    store::{Addressee, InstrumentStep, InstrumentStore, Upload},
    values::{Digest, EntryNumber},
};

/// The first file for a peer after the one with this number, and the statement that is to be signed with it.
pub fn next_file_for(
    peer: &MemberName,
    after: u64,
    held: &InstrumentStore,
    roster: &Roster,
) -> io::Result<Option<(Content, Vec<u8>)>> {
    let is_consolidator = roster.member(peer).is_some_and(|member| member.consolidator);
    let by_role = if is_consolidator { Addressee::Consolidator } else { Addressee::Public };
    let mut firsts = Vec::new();
    for to in [Addressee::Member(peer.clone()), by_role] {
        firsts.extend(held.outgoing_files(&to, EntryNumber(after)).next().transpose()?);
    }
    let Some(outgoing) = firsts.into_iter().min_by_key(|outgoing| outgoing.number) else { return Ok(None) };
    let mut attachment = Vec::new();
    held.file(&outgoing)?.read_to_end(&mut attachment)?;
    let content = Content::File { number: outgoing.number.0, name: outgoing.name, attachment: Digest::of(&attachment) };
    Ok(Some((content, attachment)))
}

/// Takes all the files that a member has for us.
pub(super) fn fetch(context: &InstrumentContext<'_>, from: &Member) -> io::Result<()> {
    let about = |cause: &dyn Display| io::Error::other(format!("a file of {}: {cause}", from.name));
    loop {
        let after = context.held().fetched(&from.name)?;
        let Some(Response::Statement(payload)) = context.host.ask_for_file(&from.name, after)? else { return Ok(()) };
        let roster = context.host.status().roster.ok_or(NodeError::Stop(StopCause::HasStopped))?;
        let (number, name) = match payload.open(&roster).map_err(|error| about(&error))? {
            Statement { author, content: Content::File { number, name, .. }, .. }
                if author == from.name && number > after =>
            {
                (number, name)
            }
            _ => return Err(about(&"it is not the next")),
        };
        let mut file = context.scratch_file()?;
        file.write_all(&payload.attachment)?;
        context.host.record_evidence(payload)?;
        let upload = Upload::of(&name, None, file)?;
        match name.parse::<FileName>() {
            Ok(name) if context.us.consolidator => drop(take_forwarded(context, from, &name, upload)?),
            _ if from.consolidator && name.starts_with("DLTINS_") => {
                import_instruments(upload.copy, |step| context.record(step, None)).map_err(|error| about(&error))?;
            }
            _ if from.consolidator => put_in_own_outbox(context, &upload.name, upload.copy)?,
            _ => tracing::warn!(from = %from.name, "a file that is no notification was passed over"),
        }
        context.record(InstrumentStep::Fetched { from: from.name.clone(), number }, None)?;
    }
}

/// The consolidator's feedback and reminders go into the outbox of the authority's own LEI.
fn put_in_own_outbox(context: &InstrumentContext<'_>, name: &str, file: File) -> io::Result<()> {
    let name: String = name.chars().filter(|c| c.is_ascii_alphanumeric() || "_-.".contains(*c)).take(100).collect();
    let name = if name.starts_with("FIRDS_") { name } else { format!("FIRDS_{name}") };
    context.record(InstrumentStep::Sent { to: Addressee::Client(context.us.lei), name }, Some(file)).map(drop)
}
