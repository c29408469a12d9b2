//! Members fetch from one another the numbered files that are meant for them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fmt::Display,
    io::{self, Read},
};

use super::{Addressee, InstrumentContext, InstrumentRegister, ScratchFile};
use crate::{
    federation::{Content, Member, MemberName, Roster, SignedPayload, Statement, wire::Response},
    values::{Digest, EntryNumber},
};

/// A request to a peer for the first of its files for us after the one with this number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileRequest {
    pub peer: MemberName,
    pub after: u64,
}

/// A peer's file whose signature is good, and whose statement is on record as evidence.
pub(super) struct FetchedFile<F> {
    pub from: Member,
    pub number: u64,
    pub name: String,
    pub digest: Digest,
    pub content: F,
}

/// The requests for peers' files, and the files that have come. A peer has at most one of either.
pub(super) struct FileExchange<F> {
    unsent: VecDeque<FileRequest>,
    awaited: Vec<FileRequest>,
    arrived: VecDeque<FetchedFile<F>>,
    /// Each peer's last statement that was recorded. A file that cannot be taken comes at every tick, and is evidence once.
    last_evidence: BTreeMap<MemberName, Content>,
}

impl<F: ScratchFile> FileExchange<F> {
    pub fn new() -> Self {
        Self { unsent: VecDeque::new(), awaited: Vec::new(), arrived: VecDeque::new(), last_evidence: BTreeMap::new() }
    }

    /// The consolidator asks the authorities, and every other member asks the consolidator.
    ///
    /// `in_hand` is the peer whose file is being dealt with.
    pub fn ask_all(
        &mut self,
        at: &InstrumentContext<'_, F>,
        linked: &BTreeSet<MemberName>,
        in_hand: Option<&MemberName>,
    ) -> io::Result<()> {
        for peer in at.peers() {
            let is_source = if at.us().consolidator { peer.country.is_some() } else { peer.consolidator };
            let is_busy = in_hand == Some(&peer.name)
                || self.unsent.iter().chain(&self.awaited).any(|request| request.peer == peer.name)
                || self.arrived.iter().any(|file| file.from.name == peer.name);
            if is_source && linked.contains(&peer.name) && !is_busy {
                self.ask(peer.name.clone(), at.register().fetched(&peer.name)?);
            }
        }
        Ok(())
    }

    pub fn ask(&mut self, peer: MemberName, after: u64) {
        self.unsent.push_back(FileRequest { peer, after });
    }

    pub fn poll_outgoing(&mut self) -> Option<FileRequest> {
        let request = self.unsent.pop_front()?;
        self.awaited.push(request.clone());
        Some(request)
    }

    pub fn handle_response(
        &mut self,
        at: &mut InstrumentContext<'_, F>,
        request: &FileRequest,
        response: Option<Response>,
    ) -> io::Result<()> {
        let Some(place) = self.awaited.iter().position(|awaited| awaited == request) else { return Ok(()) };
        self.awaited.swap_remove(place);
        if let (Some(Response::Statement(payload)), Some(from)) = (response, at.roster().member(&request.peer)) {
            let file = self.accept(at, from, request.after, payload)?;
            self.arrived.push_back(file);
        }
        Ok(())
    }

    pub fn next_arrived(&mut self) -> Option<FetchedFile<F>> {
        self.arrived.pop_front()
    }

    fn accept(
        &mut self,
        at: &mut InstrumentContext<'_, F>,
        from: &Member,
        after: u64,
        payload: SignedPayload,
    ) -> io::Result<FetchedFile<F>> {
        let Statement { author, content: statement, .. } =
            payload.open(at.roster()).map_err(|error| fault_of(&from.name, &error))?;
        let (number, name, digest) = match &statement {
            Content::File { number, name, attachment } if author == from.name && *number > after => {
                (*number, name.clone(), *attachment)
            }
            _ => return Err(fault_of(&from.name, &"it is not the next")),
        };
        let mut content = at.storage_mut().scratch_file()?;
        content.write_all(&payload.attachment)?;
        if self.last_evidence.get(&author) != Some(&statement) {
            at.storage_mut().record_evidence(payload)?;
            self.last_evidence.insert(author, statement);
        }
        Ok(FetchedFile { from: from.clone(), number, name, digest, content })
    }
}

/// The error for a peer's file that cannot be taken.
pub(super) fn fault_of(peer: &MemberName, cause: &dyn Display) -> io::Error {
    io::Error::other(format!("a file of {peer}: {cause}"))
}

/// The first file for a peer after the one with this number, and the statement that is to be signed with it.
pub fn next_file_for<F: Read>(
    peer: &MemberName,
    after: u64,
    register: &impl InstrumentRegister<F>,
    roster: &Roster,
) -> io::Result<Option<(Content, Vec<u8>)>> {
    let is_consolidator = roster.member(peer).is_some_and(|member| member.consolidator);
    let by_role = if is_consolidator { Addressee::Consolidator } else { Addressee::Public };
    let mut firsts = Vec::new();
    for to in [Addressee::Member(peer.clone()), by_role] {
        firsts.extend(register.next_sent(&to, EntryNumber(after))?);
    }
    let Some(outgoing) = firsts.into_iter().min_by_key(|outgoing| outgoing.number) else { return Ok(None) };
    let mut attachment = Vec::new();
    register.open_sent(&outgoing)?.read_to_end(&mut attachment)?;
    let content = Content::File { number: outgoing.number.0, name: outgoing.name, attachment: Digest::of(&attachment) };
    Ok(Some((content, attachment)))
}
