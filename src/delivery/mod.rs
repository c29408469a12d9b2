//! Files for clients.

mod outbox;

pub use outbox::{Outbox, Outboxes, Withheld};
