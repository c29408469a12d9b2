//! Watches the firms' inboxes, and takes their files in turn once they are whole.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    fs::{self, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    CancelToken, NodeDir, PAUSE_AFTER_TROUBLE,
    inbox_file::{FileStamp, SettledFile, Taking},
    inbox_rota::InboxRota,
};
use crate::{
    error::{NodeError, Obstacle},
    federation::MemberRole,
    instrument_service::takes_instruments,
    node::Node,
    status::Arrival,
    store::ControlState,
    values::{Lei, WorkingDay, time::Timestamp},
};

/// A file that is not well-formed may be an upload that has stalled. After so long it is rejected for what it is.
const PATIENCE_WITH_UNFINISHED: Duration = Duration::from_secs(600);
/// A file that was too much for the disk is read again after so long, or as soon as there is more room.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(600);
/// While there is a backlog, the inboxes are looked at again this often, so that a newcomer soon gets its turn.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// An inbox is listed in every look for so long after it last held a file, since files often come in a row.
const BUSY_FOR: Duration = Duration::from_secs(60);
/// Of one inbox, in one look.
const MAX_FILES: usize = 10_000;
const IGNORED_ENDINGS: [&str; 5] = [".part", ".filepart", ".partial", ".tmp", ".refused"];

/// The firms' inboxes, which are served in turn, a file from each.
pub(super) struct Inboxes {
    node_dir: NodeDir,
    rota: InboxRota,
    /// The state whose firms the rota has. `None` while the node takes no files.
    rota_is_of: Option<Arc<ControlState>>,
    /// Those that are busy: they hold files, have lately, or cannot be read.
    inboxes: BTreeMap<Lei, Inbox>,
    /// The node's time at the last look.
    last_look: Option<Timestamp>,
    last_served: Option<Lei>,
}

/// One firm's inbox, as it was at the last look.
#[derive(Default)]
struct Inbox {
    /// The oldest first.
    files: VecDeque<InboxFile>,
    /// Why it could not be read.
    unreadable: Option<String>,
    /// Why its next file could not be taken. Its later files wait too, so that they stay in order.
    stall: Option<Stall>,
    /// The last look that found a file in it.
    had_files_at: Option<Instant>,
}

/// A file in an inbox, and since when it has been as it is.
struct InboxFile {
    path: PathBuf,
    stamp: FileStamp,
    arrival: Arrival,
    /// It was read, and seemed to lack its end.
    is_unfinished: bool,
}

/// A failure to take a file from an inbox.
struct Stall {
    file: FileStamp,
    cause: String,
    at: Instant,
    /// If it was too much for the disk: what was free then, beyond the reserve. Finding that out again may take a whole
    /// verification.
    spare_bytes: Option<u64>,
}

/// One look at an inbox. The files that it finds settle together, and so keep their order.
struct Look {
    now: Timestamp,
    instant: Instant,
    previous: Timestamp,
}

impl Inboxes {
    pub fn new(node_dir: NodeDir) -> Self {
        Self {
            node_dir,
            rota: InboxRota::default(),
            rota_is_of: None,
            inboxes: BTreeMap::new(),
            last_look: None,
            last_served: None,
        }
    }

    /// Takes files until none is ready. One firm's backlog or trouble holds up no other's files.
    pub fn scan(&mut self, node: &Node, stop: &CancelToken) -> io::Result<()> {
        self.look(node)?;
        let mut looked_at = Instant::now();
        while stop.pause(Duration::ZERO)
            && let Some((firm, place)) = self.next_in_turn()
        {
            self.last_served = Some(firm);
            if let Some(inbox) = self.inboxes.get_mut(&firm) {
                inbox.take(firm, place, node)?;
            }
            self.show_oldest(node);
            if looked_at.elapsed() >= LOOK_EVERY {
                self.look(node)?;
                looked_at = Instant::now();
            }
        }
        for (firm, inbox) in &self.inboxes {
            if let Some(cause) = inbox.unreadable.as_ref().or(inbox.stall.as_ref().map(|stall| &stall.cause)) {
                return Err(io::Error::other(format!("the inbox of {firm}: {cause}")));
            }
        }
        Ok(())
    }

    /// Notes the files that have come, changed or gone.
    fn look(&mut self, node: &Node) -> io::Result<()> {
        let (snapshot, status) = (node.snapshot()?, node.status());
        self.node_dir.config_mut().drop_folders = snapshot.config.drop_folders.clone();
        let takes_files = status.role == Some(MemberRole::Repository) || takes_instruments(&snapshot.config, &status);
        if node.clock().is_unknown() {
            // Without the date a file's age tells nothing, so the days since the node stopped stay open.
            node.watch()
                .update(|status| status.oldest_in_inboxes = status.oldest_in_inboxes.map(|old| Arrival::at(old.at)));
            return Ok(());
        }
        // Until the first look, the status has the time at which the node stopped.
        let since = self.last_look.or(status.oldest_in_inboxes.map(|stopped| stopped.at)).unwrap_or(snapshot.now);
        self.follow_firms(takes_files.then_some(snapshot.control), since);
        let instant = Instant::now();
        for (firm, previous) in self.rota.next_look(self.inboxes.keys().copied(), snapshot.now) {
            let look = Look { now: snapshot.now, instant, previous };
            let inbox = self.inboxes.entry(firm).or_default();
            let listed = self.node_dir.make_drop_folders(firm).and_then(|folder| inbox.list(folder, &look));
            inbox.unreadable = listed.err().map(|error| error.to_string());
            let is_gone = |stall: &Stall| inbox.files.iter().all(|file| file.stamp != stall.file);
            if inbox.stall.as_ref().is_some_and(|stall| is_gone(stall) || stall.may_have_passed(node)) {
                inbox.stall = None;
            }
            if !inbox.is_busy() {
                self.inboxes.remove(&firm);
            }
        }
        self.last_look = Some(snapshot.now);
        self.show_oldest(node);
        Ok(())
    }

    /// Gives the rota the firms of `control`, unless it has them. A new firm's inbox counts as empty at `since`.
    fn follow_firms(&mut self, control: Option<Arc<ControlState>>, since: Timestamp) {
        if control.as_ref().map(Arc::as_ptr) == self.rota_is_of.as_ref().map(Arc::as_ptr) {
            return;
        }
        let firms = control.as_ref().map(|control| control.accounts.firms()).unwrap_or_default();
        self.inboxes.retain(|firm, _| firms.contains(firm));
        self.rota.set_firms(&firms, since);
        self.rota_is_of = control;
    }

    /// The oldest file that is expected to be taken.
    fn oldest(&self) -> Option<Arrival> {
        let served = self.inboxes.values().filter(|inbox| inbox.is_served());
        served.filter_map(|inbox| inbox.files.iter().find(|file| !file.is_unfinished)).map(|file| file.arrival).min()
    }

    fn show_oldest(&self, node: &Node) {
        node.watch().update(|status| status.oldest_in_inboxes = self.oldest());
    }

    /// The next firm after the last that has a file ready, and that file's place. One day's files all come before the next's.
    fn next_in_turn(&self) -> Option<(Lei, usize)> {
        let settling = Duration::from_secs(self.node_dir.config().drop_folders.settle_seconds.0);
        let open_day = self.oldest().and_then(Arrival::day_held_open);
        let is_ready = |file: &InboxFile| {
            let wait = if file.is_unfinished { PATIENCE_WITH_UNFINISHED } else { settling };
            file.arrival.noticed.elapsed() >= wait && open_day.is_none_or(|day| WorkingDay::of(file.arrival.at) <= day)
        };
        let later = self.inboxes.iter().filter(|(firm, _)| Some(**firm) > self.last_served);
        let earlier = self.inboxes.iter().filter(|(firm, _)| Some(**firm) <= self.last_served);
        let mut served = later.chain(earlier).filter(|(_, inbox)| inbox.is_served());
        served.find_map(|(firm, inbox)| Some((*firm, inbox.files.iter().position(is_ready)?)))
    }
}

impl Inbox {
    fn is_served(&self) -> bool {
        self.unreadable.is_none() && self.stall.is_none()
    }

    fn is_busy(&self) -> bool {
        !self.files.is_empty() || !self.is_served() || self.had_files_at.is_some_and(|at| at.elapsed() < BUSY_FOR)
    }

    fn list(&mut self, folder: PathBuf, look: &Look) -> io::Result<()> {
        let is_offered = |entry: &fs::DirEntry| {
            let name = entry.file_name().to_string_lossy().to_lowercase();
            !name.starts_with('.') && !IGNORED_ENDINGS.iter().any(|ending| name.ends_with(ending))
        };
        let entries = fs::read_dir(folder)?;
        let mut known: HashMap<_, _> = self.files.drain(..).map(|file| (file.path.clone(), file)).collect();
        let mut files = Vec::new();
        for entry in entries.flatten().filter(is_offered).take(MAX_FILES) {
            let Ok(metadata) = entry.metadata() else { continue };
            let (path, stamp) = (entry.path(), FileStamp::of(&metadata));
            files.push(match known.remove(&path) {
                Some(file) if file.stamp == stamp => file,
                _ => InboxFile { path, stamp, arrival: look.arrival_of(&metadata), is_unfinished: false },
            });
        }
        files.sort_by(|a, b| (a.stamp.changed_at(), &a.path).cmp(&(b.stamp.changed_at(), &b.path)));
        // A firm's files are taken in that order, so none counts as older than the one before it.
        let mut latest = Timestamp::MIN_UTC;
        for file in &mut files {
            latest = latest.max(file.arrival.at);
            file.arrival.at = latest;
        }
        if !files.is_empty() {
            self.had_files_at = Some(look.instant);
        }
        self.files = files.into();
        Ok(())
    }

    fn take(&mut self, firm: Lei, place: usize, node: &Node) -> io::Result<()> {
        let Some(file) = self.files.get_mut(place) else { return Ok(()) };
        let (path, stamp, arrival) = (&file.path, file.stamp, file.arrival);
        match (SettledFile { firm, path, stamp, arrival, may_be_unfinished: !file.is_unfinished }).take_or_refuse(node)
        {
            Ok(Taking::Done) => drop(self.files.remove(place)),
            Ok(Taking::Unfinished) => file.is_unfinished = true,
            Err(error) => {
                let is_disk_full = matches!(error, NodeError::TryAgain(Obstacle::DiskFull));
                let spare_bytes = if is_disk_full { Some(spare_bytes(node)?) } else { None };
                self.stall = Some(Stall { file: stamp, cause: error.to_string(), at: Instant::now(), spare_bytes });
            }
        }
        Ok(())
    }
}

impl Stall {
    fn may_have_passed(&self, node: &Node) -> bool {
        let Some(before) = self.spare_bytes else { return self.at.elapsed() >= PAUSE_AFTER_TROUBLE };
        let has_more_room = spare_bytes(node).is_ok_and(|now| now > before.saturating_add(before / 10));
        has_more_room || self.at.elapsed() >= WAIT_FOR_ROOM
    }
}

fn spare_bytes(node: &Node) -> io::Result<u64> {
    let limits = &node.config().limits;
    Ok(node.intake().free_disk_bytes(limits)?.saturating_sub(limits.free_disk_mib.0 << 20))
}

impl Look {
    /// A file is as old as its mtime says. But a client can set that, so it did not come before the previous look, unless
    /// its ctime says so too.
    fn arrival_of(&self, file: &Metadata) -> Arrival {
        let by_node_clock = |seconds, nanoseconds| {
            let time = Timestamp::from_timestamp(seconds, u32::try_from(nanoseconds).ok()?)?;
            self.now.checked_sub_signed(chrono::Utc::now() - time)
        };
        let by_mtime = by_node_clock(file.mtime(), file.mtime_nsec()).unwrap_or(self.now);
        let by_ctime = by_node_clock(file.ctime(), file.ctime_nsec()).unwrap_or(self.now);
        Arrival { at: by_mtime.max(self.previous.min(by_ctime)).min(self.now), noticed: self.instant }
    }
}
