//! A running member of the federation: the thread that owns the store, and the handle by which all others reach it.
//! It holds no law. It gives the state machines their storage and their messages, and shows how they stand.

mod command;
mod committer;
mod engine;
mod handle;
mod peers;
mod runs;
mod settings;
mod updates;

pub use handle::Node;
pub use settings::Settings;
