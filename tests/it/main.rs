//! The integration tests, as one program: each further one would link libp2p again.

mod commands;
mod comparison;
mod confidentiality;
mod end_of_day;
mod hostile;
mod instruments;
mod large_files;
mod layering;
mod lei_updates;
mod logical;
mod margins;
mod namesakes;
mod non_interference;
mod permission;
mod properties;
mod reading;
mod recipients;
mod reference;
mod released;
mod rules;
mod runs;
mod service;
mod simulation;
mod state;
mod storage;
mod support;
