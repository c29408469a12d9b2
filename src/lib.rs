//! Verifies and reconciles EMIR derivative reports, as Regulation (EU) 2022/1858 has a trade repository do.
//!
//! - [`Checker`] gives each report of a file the verdict that a repository would.
//! - [`Portfolio`] compares one counterparty's file with the other's.
//!
//! What is documented here keeps working in later releases. That includes chrono's types and serde's traits where they
//! appear. It does not include schemars' traits, which serve the node's API.

mod access;
mod admin;
mod cli;
mod clock;
mod committer;
mod config;
mod coordinator;
mod delivery;
mod derivative;
mod end_of_day;
mod error;
mod federation;
mod instrument_service;
mod instruments;
mod intake;
mod iso20022;
mod lei_update;
mod network;
mod node;
mod query;
mod reconcile;
mod reference;
mod runtime;
mod schedule;
mod scratch;
mod service;
mod simulation;
mod status;
mod store;
mod values;
mod verify;
mod web;

pub use reconcile::{
    Break, Comparison, LikelyCause, Mismatch, NearMiss, Portfolio, ReadError, Reconciliation, Rulebook, RulebookError,
    Valuation,
};
pub use reference::{Dataset, Reference};
pub use values::InvalidValue;
pub use verify::{Category, Checker, Finding, Receipt, Status, Unchecked, Verdict};

/// For this package's binaries, tests and benchmarks only. Anything here may change in any release.
#[doc(hidden)]
pub mod internal {
    macro_rules! expose {
        ($($module:ident),*) => { $(pub mod $module { pub use crate::$module::*; })* };
    }
    expose!(
        access,
        admin,
        cli,
        clock,
        config,
        delivery,
        derivative,
        end_of_day,
        error,
        federation,
        instrument_service,
        instruments,
        intake,
        iso20022,
        lei_update,
        network,
        node,
        query,
        reconcile,
        reference,
        schedule,
        scratch,
        service,
        simulation,
        status,
        store,
        values,
        verify,
        web
    );
}
