//! Drives the real `InstrumentMachine` of each member through one seed's notifications and faults, and checks what
//! comes of it.

mod calendar;
mod checker;
mod liar;
mod market;
mod plan;
mod storage;
mod world;

pub use world::explore;
