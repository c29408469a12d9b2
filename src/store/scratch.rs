//! A run's desk on disk. It is removed with the run, since a run that is cut off simply begins again.

use std::{io, ops::Bound};

use fjall::{Database, Keyspace};
use tempfile::TempDir;

use super::{
    Register, Roll, RunRecord, Store,
    register::{failed, open_database, open_keyspace},
};
use crate::{
    derivative::{Derivative, Id, Key},
    reconcile::{
        Outcome,
        run::{Desk, Row},
    },
    values::WorkingDay,
};

pub struct Scratch {
    rows: Keyspace,
    database: Database,
    last_run: Option<RunRecord>,
    _folder: TempDir,
}

pub struct RunDesk<'a> {
    scratch: &'a Scratch,
    register: &'a Register,
    roll: &'a Roll,
}

impl Scratch {
    pub fn new(store: &Store) -> io::Result<Self> {
        let folder = tempfile::tempdir_in(store.scratch_folder())?;
        let database = open_database(folder.path())?;
        let last_run = store.books().last_concluded_run()?;
        Ok(Self { rows: open_keyspace(&database, "desk")?, database, last_run, _folder: folder })
    }

    pub fn desk<'a>(&'a self, store: &'a Store) -> RunDesk<'a> {
        RunDesk { scratch: self, register: store.register(), roll: store.roll() }
    }
}

impl Desk for RunDesk<'_> {
    fn derivatives(&self, after: Option<&Id>, limit: usize) -> io::Result<Vec<(Id, Derivative)>> {
        self.register.live(after).take(limit).collect()
    }

    fn is_dead(&self, key: &Key, run_day: WorkingDay) -> bool {
        self.roll.is_dead(key.counterparty_1, run_day.previous(), run_day.start())
    }

    fn last_result(&self, key: &Key) -> io::Result<Option<Outcome>> {
        let Some(run) = &self.scratch.last_run else { return Ok(None) };
        self.register.find(key)?.map_or(Ok(None), |(_, derivative)| self.register.result_for(run, &derivative))
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.scratch.rows.get(key).map_err(failed)?.map(|value| value.to_vec()))
    }

    fn put(&mut self, rows: Vec<Row>) -> io::Result<()> {
        let mut batch = self.scratch.database.batch();
        rows.into_iter().for_each(|(key, value)| batch.insert(&self.scratch.rows, key, value));
        batch.commit().map_err(failed)
    }

    fn scan(&self, after: &[u8], before: &[u8], limit: usize) -> io::Result<Vec<Row>> {
        let rows = self.scratch.rows.range::<&[u8], _>((Bound::Excluded(after), Bound::Excluded(before))).take(limit);
        rows.map(|row| row.into_inner().map(|(key, value)| (key.to_vec(), value.to_vec())).map_err(failed)).collect()
    }
}
