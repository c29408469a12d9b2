//! The integration tests, as one program: each further one would link libp2p again.

mod commands;
mod comparison;
mod confidentiality;
mod logical;
mod margins;
mod permission;
mod properties;
mod reading;
mod reference;
mod rules;
mod runs;
mod state;
mod storage;
mod support;
