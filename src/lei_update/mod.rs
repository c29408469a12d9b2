//! Article 2: replacing an entity's identifier with its new LEI, here and at every repository that holds the other
//! side. Decisions only: no socket, file or clock.

mod deadline;
mod effect;
mod request;
mod shown;
mod update;

pub use deadline::UpdateDeadline;
pub use effect::{UpdateContext, UpdateEffect};
pub use request::{UpdateRequest, UpdateTerms};
pub use shown::UpdateSummary;
pub use update::{Alert, Concern, LeiUpdate, LeiUpdates, UpdateOrigin, UpdateStage, UpdateStep};
