//! `intertr account`

use std::{
    collections::BTreeSet,
    io::{Read, Write},
    path::PathBuf,
};

use serde::Serialize;

use super::{
    Folder, Format,
    terminal::{self, Failure, about},
};
use crate::{
    access::{Account, Credential, Role},
    admin::{AdminCommand, AdminQuery},
    federation,
    federation::{Roster, Signed},
    reference::{Dataset, Reference},
    values::{Country, Lei},
    web,
};

/// The subcommands of `intertr account`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Add an account, and print its token. The node keeps only its hash, so it is shown this once
    #[command(after_help = "Example: intertr account add north --lei 529900T8BM49AURSDO55 > token")]
    Add {
        #[command(flatten)]
        folder: Folder,
        /// Whose it is. An LEI may have several
        #[arg(long, value_parser = super::parse::lei)]
        lei: Lei,
        /// What it may do [default: firm, or at an observer authority]
        #[arg(long, value_enum)]
        role: Option<Role>,
        /// The countries of an authority's mandate, such as DE,AT [default: all]
        #[arg(long, value_delimiter = ',', value_name = "CODES")]
        country: Vec<Country>,
        /// The client's certificate, in PEM. It then has no token
        #[arg(long, value_name = "FILE")]
        certificate: Option<PathBuf>,
        /// The person or the system that will use it
        #[arg(long, default_value = "")]
        label: String,
    },
    /// List the accounts
    #[command(after_help = "Example: intertr account list north")]
    List {
        #[command(flatten)]
        folder: Folder,
        /// The form of the output
        #[arg(long, value_enum, default_value = "text")]
        format: Format,
    },
    /// Give an account another role
    #[command(after_help = "Example: intertr account role north 3 reader")]
    Role {
        #[command(flatten)]
        folder: Folder,
        /// As `intertr account list` shows it
        number: usize,
        /// What it may do from now on
        #[arg(value_enum)]
        role: Role,
        /// The countries of an authority's mandate [default: all]
        #[arg(long, value_delimiter = ',', value_name = "CODES")]
        country: Vec<Country>,
    },
    /// End an account, at once and for good
    #[command(after_help = "Example: intertr account revoke north 3")]
    Revoke {
        #[command(flatten)]
        folder: Folder,
        /// As `intertr account list` shows it
        number: usize,
    },
}

/// One account as `intertr account` prints it.
#[derive(Serialize)]
struct Line<'a> {
    number: usize,
    lei: Lei,
    role: Role,
    countries: &'a BTreeSet<Country>,
    label: &'a str,
    credential: &'static str,
    revoked: bool,
}

pub fn run(command: Command, out: &mut dyn Write) -> Result<bool, Failure> {
    match command {
        Command::Add { folder, lei, role, country, certificate, label } => {
            let mut certificate_expires_at = None;
            let (credential, token) = match certificate {
                Some(path) => {
                    let mut bytes = Vec::new();
                    terminal::open(&path)?.take(1 << 20).read_to_end(&mut bytes)?;
                    certificate_expires_at = web::expiry_of(&bytes);
                    (web::credential_for_account(&bytes).map_err(about(&path))?, None)
                }
                None => Credential::new_token().map(|token| (Credential::of_token(&token), Some(token)))?,
            };
            let mut admin = folder.admin()?;
            let signed: Signed = admin.act(AdminQuery::Roster)?;
            let roster = Roster::open(&signed, signed.key)?;
            let keys = folder.node_dir()?.keys()?;
            let is_ours = |member: &&federation::Member| {
                member.keys.iter().any(|dated| keys.iter().any(|key| key.public() == dated.key))
            };
            let is_observer =
                roster.members.iter().filter(is_ours).any(|member| member.role == federation::MemberRole::Observer);
            let role = role.unwrap_or(if is_observer { Role::Authority } else { Role::Firm });
            let account = Account {
                lei,
                role,
                countries: mandate(role, country)?,
                label,
                credential,
                is_revoked: false,
                certificate_expires_at,
            };
            warn_if_blind(&folder, &account);
            let number: usize = admin.act(AdminCommand::AddAccount(account)).map_err(about(folder.path()))?;
            match token {
                Some(token) => writeln!(out, "{token}")?,
                None => writeln!(out, "Added account {number}.")?,
            }
            if role == Role::Firm && folder.node_dir()?.check_is_owner().is_ok() {
                folder.node_dir()?.make_drop_folders(lei)?;
            }
        }
        Command::List { folder, format } => {
            let accounts: Vec<Account> = folder.act(AdminQuery::Accounts)?;
            (1..)
                .zip(&accounts)
                .try_for_each(|(number, account)| format.write(out, &line(number, account), in_words))?;
        }
        Command::Role { folder, number, role, country } => {
            let account =
                folder.act(AdminCommand::ChangeAccount { number, role: Some((role, mandate(role, country)?)) })?;
            warn_if_blind(&folder, &account);
            Format::Text.write(out, &line(number, &account), in_words)?;
        }
        Command::Revoke { folder, number } => {
            Format::Text.write(
                out,
                &line(number, &folder.act(AdminCommand::ChangeAccount { number, role: None })?),
                in_words,
            )?;
        }
    }
    Ok(true)
}

fn warn_if_blind(folder: &Folder, account: &Account) {
    let lacks_gleif = Reference::open(folder.path()).is_ok_and(|reference| !reference.has(Dataset::Gleif));
    if lacks_gleif && !account.countries.is_empty() {
        terminal::remark(
            "This authority sees nothing until the node has GLEIF's data: intertr import DIR --gleif FILE",
        );
    }
}

fn mandate(role: Role, countries: Vec<Country>) -> Result<BTreeSet<Country>, Failure> {
    if role == Role::Authority || countries.is_empty() {
        Ok(countries.into_iter().collect())
    } else {
        Err("--country is for the role authority".into())
    }
}

fn line(number: usize, Account { lei, role, countries, label, credential, is_revoked, .. }: &Account) -> Line<'_> {
    let credential = if matches!(credential, Credential::Token(_)) { "token" } else { "certificate" };
    Line { number, lei: *lei, role: *role, countries, label, credential, revoked: *is_revoked }
}

fn in_words(Line { number, lei, role, countries, label, credential, revoked }: &Line<'_>) -> String {
    let countries = Vec::from_iter(countries.iter().map(Country::to_string)).join(",");
    format!(
        "{number:>4}  {lei}  {role:<9}  {:<11}  {countries} {}",
        if *revoked { "REVOKED" } else { credential },
        terminal::printable(label)
    )
}
