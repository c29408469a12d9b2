//! What an operator can order or ask. Each order goes into the reporting log with who gave it. Most need only the store,
//! and so work whether or not the node is running.

mod offline;
mod orders;
mod queries;
mod request;

pub use offline::OfflineNode;
pub use orders::{carry_out, check_has_closed};
pub use queries::answer_query;
pub use request::{AdminCommand, AdminQuery, AdminRequest, LiveRequest, NewPermit, answer};
