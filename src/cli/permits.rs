//! `intertr permit`

use std::io::Write;

use chrono::NaiveDate;
use clap::ValueEnum;
use serde::Serialize;

use super::{Folder, Format, terminal::Failure};
use crate::{
    access::{Permit, PermitRecord, Validity},
    admin::{AdminCommand, AdminQuery},
    values::{Lei, label},
};

/// The subcommands of `intertr permit`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Put a permit on record
    #[command(
        after_help = "Example: intertr permit give north mandate --by 529900T8BM49AURSDO55 --to 5299000J2N45DDNE4Y28"
    )]
    Give {
        #[command(flatten)]
        which: Which,
        /// Its last day [default: none]
        #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
        until: Option<NaiveDate>,
    },
    /// End a permit
    #[command(
        after_help = "Example: intertr permit withdraw north grant --by 529900T8BM49AURSDO55 --to 5299000J2N45DDNE4Y28"
    )]
    Withdraw(Which),
    /// List the permits
    #[command(after_help = "Example: intertr permit list north")]
    List {
        #[command(flatten)]
        folder: Folder,
        /// The form of the output
        #[arg(long, value_enum, default_value = "text")]
        format: Format,
    },
}

/// The arguments that identify one permit: its kind, its two parties and its first day.
#[derive(clap::Args)]
pub struct Which {
    #[command(flatten)]
    folder: Folder,
    /// What it allows
    #[arg(value_enum)]
    kind: Kind,
    /// The counterparty, or for a mandate also the entity responsible for it
    #[arg(long, value_name = "LEI", value_parser = super::parse::lei)]
    by: Lei,
    /// Who holds it
    #[arg(long, value_name = "LEI", value_parser = super::parse::lei)]
    to: Lei,
    /// The first day on which this counts [default: today]
    #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
    from: Option<NaiveDate>,
}

/// The kinds of permit that one party can give another.
#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    /// The holder may submit reports for it
    Mandate,
    /// The holder is responsible for its reporting
    Responsible,
    /// The holder may see its side of its derivatives
    Grant,
}

/// One permit as `intertr permit` prints it.
#[derive(Serialize)]
struct Line {
    kind: Kind,
    by: Lei,
    to: Lei,
    #[serde(flatten)]
    term: Validity,
    withdrawn_from: Option<NaiveDate>,
}

impl Which {
    fn permit(&self) -> Permit {
        let Self { by, to, .. } = *self;
        match self.kind {
            Kind::Mandate => Permit::Mandate { from: by, to },
            Kind::Responsible => Permit::Responsible { entity: to, counterparty: by },
            Kind::Grant => Permit::Grant { from: by, to },
        }
    }
}

pub fn run(command: Command, out: &mut dyn Write) -> Result<bool, Failure> {
    match command {
        Command::Give { which, until } => {
            let from: NaiveDate =
                which.folder.act(AdminCommand::Permit { permit: which.permit(), from: which.from, until })?;
            writeln!(out, "It holds from {from}.")?;
        }
        Command::Withdraw(which) => {
            let from: NaiveDate =
                which.folder.act(AdminCommand::Withdraw { permit: which.permit(), from: which.from })?;
            writeln!(out, "It no longer holds from {from}.")?;
        }
        Command::List { folder, format } => {
            for PermitRecord { permit, term, withdrawn_from, .. } in
                folder.act::<Vec<PermitRecord>>(AdminQuery::Permits)?
            {
                let (kind, by, to) = match permit {
                    Permit::Mandate { from, to } => (Kind::Mandate, from, to),
                    Permit::Responsible { entity, counterparty } => (Kind::Responsible, counterparty, entity),
                    Permit::Grant { from, to } => (Kind::Grant, from, to),
                    // These come with accounts.
                    Permit::Onboarded { .. } | Permit::Authority { .. } => continue,
                };
                format.write(out, &Line { kind, by, to, term, withdrawn_from }, in_words)?;
            }
        }
    }
    Ok(true)
}

fn in_words(Line { kind, by, to, term, withdrawn_from }: &Line) -> String {
    let ends =
        [term.until.map(|day| format!(" until {day}")), withdrawn_from.map(|day| format!(", withdrawn from {day}"))];
    format!("{:<11}  by {by} to {to}, from {}{}", label(kind), term.from, String::from_iter(ends.into_iter().flatten()))
}
