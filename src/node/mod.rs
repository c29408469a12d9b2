//! A running member of the federation: the thread that owns the store, and the handle by which all others reach it.
//! It holds no law.

mod command;
mod engine;
mod handle;
mod settings;

pub use handle::Node;
pub use settings::Settings;
