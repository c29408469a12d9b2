//! The peer network, over libp2p. It runs on a thread of its own, so that a busy node still answers its sockets,
//! and it speaks to the node in members' names and the federation's messages.

pub mod behaviour;
pub mod codec;
mod dialer;
mod driver;
mod gated;
mod handle;
mod limits;
mod messages;

pub use handle::Network;
pub use messages::{Command, Event, Reply};
