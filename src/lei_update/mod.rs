//! Article 2: replacing an entity's identifier with its new LEI, here and at every repository that holds the other
//! side. Decisions only: no socket, file or clock.

mod deadline;
mod effect;
mod request;
mod shown;
mod update;

pub use deadline::Deadline;
pub use effect::{Effect, Surroundings};
pub use request::{Request, Terms};
pub use shown::Shown;
pub use update::{Alert, Concern, Origin, Stage, Step, Update, Updates};
