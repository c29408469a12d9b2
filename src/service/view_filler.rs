//! Fills new views while the node serves from those of an earlier revision, and says when to swap them.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use super::{CancelToken, SLOW_TICK};
use crate::{
    node::Node,
    status::{HealthIssue, RunProgress, ViewProgress},
    store::NextViews,
};

/// The new views have nearly caught up once they read all that is new in this time. The swap then has little to apply.
const LONGEST_LAST_ROUND: Duration = Duration::from_secs(1);
/// Each new try checks every file of the new views, so it must not come too soon.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);
/// The filling waits unless the disk has this much room beyond `limits.free_disk_mib`. Clients' files come first.
const SPARE_BYTES: u64 = 1 << 30;

/// The task that fills a node's [`NextViews`], from one opening of its store to the next.
pub(super) struct ViewFiller<'a> {
    node: &'a Node,
    is_ready: AtomicBool,
}

impl<'a> ViewFiller<'a> {
    /// Has the node's status name the views that are to be filled. `None` if there are none.
    pub fn if_due(node: &'a Node) -> Option<Self> {
        let views = Vec::from_iter(NextViews::due_in(node.folder()).into_iter().map(String::from));
        if views.is_empty() {
            return None;
        }
        tracing::info!(?views, "views of an earlier revision serve while new ones are filled");
        node.watch().update(|status| status.new_views = Some(ViewProgress { views, entries_read: 0, entries: 0 }));
        Some(Self { node, is_ready: AtomicBool::new(false) })
    }

    /// Whether opening the store again would put the new views in place.
    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Ordering::Acquire)
    }

    /// Returns only when it is cancelled, and then after the entry in hand.
    pub fn run(&self, stop: &CancelToken) {
        let mut pause = Duration::ZERO;
        while stop.pause(pause) {
            pause = PAUSE_AFTER_FAILURE;
            if !self.is_ready()
                && let Err(error) = self.fill(stop)
            {
                let cause = format!("the new views cannot be filled, so the old ones go on serving: {error}");
                self.node.watch().set_health_issue(HealthIssue::Views, Some(cause));
            }
        }
    }

    fn fill(&self, stop: &CancelToken) -> io::Result<()> {
        let archive = || self.node.config().archive.archive(self.node.folder());
        let next_views = NextViews::open(self.node.folder(), archive())?;
        let mut first_entry = None;
        loop {
            let began = Instant::now();
            let mut room = Ok(());
            let has_read_all = next_views.fill(archive(), &mut |entries_read, entries| {
                if *first_entry.get_or_insert(entries_read) < entries_read {
                    self.node.watch().set_health_issue(HealthIssue::Views, None);
                }
                self.show(entries_read, entries);
                room = self.check_room();
                room.is_ok() && stop.pause(Duration::ZERO)
            })?;
            room?;
            // A run reads one register from its beginning to its end.
            let is_in_run = matches!(self.node.status().run, RunProgress::Running { .. });
            if has_read_all && began.elapsed() <= LONGEST_LAST_ROUND && !is_in_run {
                next_views.finish()?;
                self.is_ready.store(true, Ordering::Release);
                return Ok(());
            }
            if !stop.pause(SLOW_TICK) {
                return Ok(());
            }
        }
    }

    fn show(&self, entries_read: u64, entries: u64) {
        self.node.watch().update(|status| {
            if let Some(progress) = &mut status.new_views {
                (progress.entries_read, progress.entries) = (entries_read, entries);
            }
        });
    }

    fn check_room(&self) -> io::Result<()> {
        let disk = rustix::fs::statvfs(self.node.folder())?;
        let reserved = self.node.config().limits.free_disk_mib.0.saturating_mul(1 << 20);
        if disk.f_bavail.saturating_mul(disk.f_frsize) < reserved.saturating_add(SPARE_BYTES) {
            return Err(io::Error::new(io::ErrorKind::StorageFull, "the disk has too little room for them"));
        }
        Ok(())
    }
}
