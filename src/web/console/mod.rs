//! The console: pages rendered here, with no script and nothing from another host.

mod chart;
mod derivative;
mod federation;
mod files;
mod firm;
mod format;
mod frame;
mod instruments;
mod operations;
mod routes;
mod session;
mod session_store;
mod sign_in;

use frame::{Frame, HOME, html};
pub(super) use routes::router;
use session::Session;
pub(super) use session_store::Sessions;
