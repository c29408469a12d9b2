//! The version of each view. A view of another version is made again, and the others stay.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use serde::{Deserialize, Serialize};

use super::files::sync_folder;
use crate::iso20022::LAYOUT_VERSION;

/// In `views/`. It has a line for each view.
const FILE: &str = "version";

/// A part of the views that has a version of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum View {
    /// Made from the log, with the files about instruments, before the store opens.
    Register,
    /// Made from the log before the store opens. No logged file is parsed for it.
    Books,
    /// Made from the register while the store is open.
    PartyIndex,
}

impl View {
    pub const ALL: [Self; 3] = [Self::Register, Self::Books, Self::PartyIndex];

    /// Raise a view's number with each change to the form or the meaning of its rows.
    fn line(self) -> String {
        match self {
            Self::Register => format!("register 6, record layout {LAYOUT_VERSION}"),
            Self::Books => "books 5".into(),
            Self::PartyIndex => "party index 1".into(),
        }
    }
}

/// The versions that some stored views have.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Versions(String);

impl Versions {
    /// Those of this release.
    pub fn current() -> Self {
        Self(View::ALL.map(|view| view.line() + "\n").concat())
    }

    /// With a missing or unreadable file, no view is current.
    pub fn read(views: &Path) -> Self {
        Self(fs::read_to_string(views.join(FILE)).unwrap_or_default())
    }

    pub fn is_current(&self, view: View) -> bool {
        self.0.lines().any(|line| line == view.line())
    }

    /// Notes on the disk that these views are current. What is noted of the others stays, if they are.
    pub fn mark_current(views: &Path, made: &[View]) -> io::Result<()> {
        let before = Self::read(views);
        let mut text = String::new();
        for view in View::ALL {
            if made.contains(&view) || before.is_current(view) {
                text += &(view.line() + "\n");
            }
        }
        let draft = views.join("version.new");
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, views.join(FILE))?;
        sync_folder(views)
    }
}
