//! Drives the real `LeiUpdater` of each member through one seed's updates and faults, and checks what comes of it.

mod checker;
mod market;
mod plan;
mod storage;
mod world;

pub use world::explore;
